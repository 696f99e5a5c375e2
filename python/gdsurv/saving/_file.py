"""Writing and reading model files."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

import gdsurv
from gdsurv.data._files import write_whole
from gdsurv.models._laws._custom import CustomLaw
from gdsurv.saving._document import Estimator, describe, rebuild
from gdsurv.saving._laws import LawNeededError

_FORMAT, _VERSION = "gdsurv model", 1
_PREPARATION = ("log", "time_divisor", "entry", "since", "unit")
_FAULTS = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError)


class Preparation(NamedTuple):
    """What the command line did to the file that it fitted, and does again to predict."""

    log: list[str]
    time_divisor: float
    entry: str | None
    since: str | None = None
    unit: str | None = None


def save(estimator: Any, path: str | os.PathLike[str]) -> None:
    """Write a fitted estimator as JSON, without the rows that it was fitted to.

    Parameters
    ----------
    estimator : estimator
        Any of gdsurv's, fitted. Of a `CustomLaw`, only the names are written.
    path : str or path
        The file appears whole or not at all, and replaces any that is there.
    """
    write_model(estimator, Path(path), Preparation([], 1.0, None))


def load(path: str | os.PathLike[str], *, law: CustomLaw | Sequence[CustomLaw] = ()) -> Any:
    """Read an estimator that `save` or ``gdsurv fit --save`` wrote. No code is run.

    Parameters
    ----------
    path : str or path
    law : CustomLaw or a sequence of them, optional
        Any that the estimator was fitted with. They are matched by name and parameters.

    Returns
    -------
    estimator
        With the same summary and predictions. `profile` needs the data again.
    """
    laws = list(law) if isinstance(law, list | tuple) else [law]
    if not all(isinstance(each, CustomLaw) for each in laws):
        raise ValueError(f"law must be a CustomLaw or a list of them, not {law!r}.")
    return read_model(Path(path), cast(list[CustomLaw], laws))[0]


def write_model(estimator: Any, path: Path, preparation: Preparation) -> None:
    """Write the file."""
    envelope = {
        "format": _FORMAT,
        "version": _VERSION,
        "release": gdsurv.__version__,
        "preparation": dict(zip(_PREPARATION, preparation, strict=True)),
    }
    document = json.loads(json.dumps(envelope | describe(estimator), allow_nan=False))
    try:
        with suppress(LawNeededError), np.errstate(all="ignore"):
            rebuild(document, ())
    except _FAULTS as error:
        raise ValueError(
            f"Cannot save this model, since its file would not open again: {error}. Name columns "
            "and categories by text or by finite numbers."
        ) from None
    text = json.dumps(document | {"checksum": _checksum(document)})
    write_whole(path, lambda target: target.write_text(text + "\n", encoding="utf-8"))


def read_model(path: Path, custom: Sequence[CustomLaw] = ()) -> tuple[Estimator, Preparation]:
    """Read the file, or say why not."""
    try:
        document = json.loads(path.read_bytes())
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise ValueError(f"Cannot load {path}: it is not a gdsurv model file, or is cut short.")
    if (version := document.get("version")) != _VERSION:
        is_newer = isinstance(version, int) and version > _VERSION
        raise ValueError(
            f"Cannot load {path}: its format is version {version!r}, and this gdsurv reads version "
            f"{_VERSION}. {'Upgrade gdsurv.' if is_newer else 'The file has been altered.'}"
        )
    is_intact = False
    try:
        stated = document.pop("checksum", None)
        is_intact = stated == _checksum(document)
        log, divisor, *texts = map(document["preparation"].get, _PREPARATION)
        preparation = Preparation(
            list(map(str, log)),
            float(divisor),
            *(None if text is None else str(text) for text in texts),
        )
        with np.errstate(all="ignore"):
            estimator = rebuild(document, custom)
        if stated is not None and not is_intact:
            raise ValueError("it has changed since it was saved, as its checksum shows")
        return estimator, preparation
    except LawNeededError as error:
        raise ValueError(f"Cannot load {path}: {error}.") from None
    except _FAULTS as error:
        fault = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        if is_intact and (release := document.get("release")) not in (None, gdsurv.__version__):
            raise ValueError(
                f"Cannot load {path}, which gdsurv {release} wrote, in gdsurv "
                f"{gdsurv.__version__}: {fault}. Use that release or a later one."
            ) from None
        raise ValueError(f"Cannot load {path}, which is damaged: {fault}.") from None


def _checksum(document: dict[str, Any]) -> str:
    """Digest the values, whatever a tool has done to the spacing, the keys' order or 1.0."""
    values = json.loads(json.dumps(document), parse_int=float)
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()
