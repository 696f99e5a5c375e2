"""Writing and reading model files."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any, NamedTuple

from sklearn.utils.validation import check_is_fitted

from gdsurv.data._files import write_whole
from gdsurv.saving._document import Estimator, describe, rebuild

_FORMAT, _VERSION = "gdsurv model", 1


class Preparation(NamedTuple):
    """What the command line did to the file that it fitted, and does again to predict."""

    log: list[str]
    time_divisor: float
    entry: str | None


def save(estimator: Any, path: str | os.PathLike[str]) -> None:
    """Write a fitted estimator as JSON, without the rows that it was fitted to.

    Parameters
    ----------
    estimator : JointDiffusionSurvival or LatentDiffusionSurvival
        Fitted.
    path : str or path
        The file appears whole or not at all, and replaces any that is there.
    """
    write_model(estimator, Path(path), Preparation([], 1.0, None))


def load(path: str | os.PathLike[str]) -> Any:
    """Read an estimator that `save` or ``gdsurv fit --save`` wrote. No code is run.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    JointDiffusionSurvival or LatentDiffusionSurvival
        With the same summary and predictions. `profile` needs the data again.
    """
    return read_model(Path(path))[0]


def write_model(estimator: Any, path: Path, preparation: Preparation) -> None:
    """Write the file."""
    if not isinstance(estimator, Estimator):
        raise ValueError(
            f"Only gdsurv's estimators can be saved, not a {type(estimator).__name__}."
        )
    check_is_fitted(estimator)
    envelope = {"format": _FORMAT, "version": _VERSION, "preparation": preparation._asdict()}
    text = json.dumps(envelope | describe(estimator), allow_nan=False)
    write_whole(path, lambda target: target.write_text(text + "\n", encoding="utf-8"))


def read_model(path: Path) -> tuple[Estimator, Preparation]:
    """Read the file, or say why not."""
    try:
        document = json.loads(path.read_bytes())
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise ValueError(f"Cannot load {path}: it is not a gdsurv model file, or is cut short.")
    if document.get("version") != _VERSION:
        raise ValueError(
            f"Cannot load {path}: its format is version {document.get('version')!r}, and this "
            f"gdsurv reads version {_VERSION}. Upgrade gdsurv."
        )
    try:
        given = document["preparation"]
        entry = None if given["entry"] is None else str(given["entry"])
        preparation = Preparation(list(map(str, given["log"])), float(given["time_divisor"]), entry)
        return rebuild(document), preparation
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
        fault = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(f"Cannot load {path}, which is damaged: {fault}.") from None
