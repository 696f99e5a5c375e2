"""Survival models driven by a random process.

The public interface is the names below and those of `datasets`, `metrics` and `plots`. Every
other module is private.
"""

from importlib.metadata import version as _version

from gdsurv import datasets, metrics, plots
from gdsurv._config import show_config
from gdsurv.comparison._ranking import compare
from gdsurv.data._cohorts._intervals import from_start_stop, from_stpm
from gdsurv.data._cohorts._long import from_long, from_tables
from gdsurv.data._cohorts._wide import from_wide
from gdsurv.data._dates import dates_to_times
from gdsurv.data._layouts import interval_outcome, record_outcome
from gdsurv.data._life_tables._reading import read_life_table, read_life_tables
from gdsurv.data._life_tables._table import LifeTable
from gdsurv.data._outcomes import outcome
from gdsurv.data._tables._reading import read_table
from gdsurv.estimators._competing import CompetingRisks
from gdsurv.estimators._first_exit._estimator import FirstExitSurvival
from gdsurv.estimators._joint import JointDiffusionSurvival
from gdsurv.estimators._latent import LatentDiffusionSurvival
from gdsurv.estimators._life_table._estimator import LifeTableCurve
from gdsurv.estimators._life_table._many import fit_life_tables
from gdsurv.estimators._monitored._estimator import MonitoredDiffusionSurvival
from gdsurv.estimators._parametric import ParametricSurvival
from gdsurv.estimators._residuals import residuals
from gdsurv.models._chunks import simulate_chunks
from gdsurv.models._diffusion import DiffusionModel
from gdsurv.models._first_exit._model import FirstExitModel
from gdsurv.models._fokker_planck._model import FokkerPlanckModel
from gdsurv.models._frailty import individual_hazard, observed_hazard
from gdsurv.models._laws._catalogue import LAWS
from gdsurv.models._laws._custom import CustomLaw
from gdsurv.models._monitored._model import MonitoredDiffusionModel
from gdsurv.models._parametric import ParametricModel
from gdsurv.reports._report import report
from gdsurv.saving._file import load, save
from gdsurv.saving._parquet import simulate_to_parquet
from gdsurv.studies._study import study

__version__: str = _version("gdsurv")

__all__ = [
    "LAWS",
    "CompetingRisks",
    "CustomLaw",
    "DiffusionModel",
    "FirstExitModel",
    "FirstExitSurvival",
    "FokkerPlanckModel",
    "JointDiffusionSurvival",
    "LatentDiffusionSurvival",
    "LifeTable",
    "LifeTableCurve",
    "MonitoredDiffusionModel",
    "MonitoredDiffusionSurvival",
    "ParametricModel",
    "ParametricSurvival",
    "compare",
    "datasets",
    "dates_to_times",
    "fit_life_tables",
    "from_long",
    "from_start_stop",
    "from_stpm",
    "from_tables",
    "from_wide",
    "individual_hazard",
    "interval_outcome",
    "load",
    "metrics",
    "observed_hazard",
    "outcome",
    "plots",
    "read_life_table",
    "read_life_tables",
    "read_table",
    "record_outcome",
    "report",
    "residuals",
    "save",
    "show_config",
    "simulate_chunks",
    "simulate_to_parquet",
    "study",
]
