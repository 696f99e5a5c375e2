"""Survival models driven by a random process.

The public interface is the names below and `gdsurv.datasets`; every other module is private.
"""

from importlib.metadata import version as _version

from gdsurv import datasets
from gdsurv._config import show_config
from gdsurv.data._outcomes import outcome
from gdsurv.estimators._joint import JointDiffusionSurvival
from gdsurv.estimators._latent import LatentDiffusionSurvival
from gdsurv.models._diffusion import DiffusionModel
from gdsurv.saving._file import load, save

__version__ = _version("gdsurv")

__all__ = [
    "DiffusionModel",
    "JointDiffusionSurvival",
    "LatentDiffusionSurvival",
    "datasets",
    "load",
    "outcome",
    "save",
    "show_config",
]
