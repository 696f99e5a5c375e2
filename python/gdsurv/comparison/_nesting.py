"""Whether one fit's model is a special case of another's, and how it lies within it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from gdsurv.data._fingerprint import same_covariate
from gdsurv.estimators._base import SurvivalEstimator
from gdsurv.estimators._competing import CompetingRisks
from gdsurv.estimators._diffusion import DiffusionEstimator
from gdsurv.estimators._first_exit._estimator import FirstExitSurvival
from gdsurv.estimators._fitted import LikelihoodEstimator
from gdsurv.estimators._joint import JointDiffusionSurvival
from gdsurv.estimators._life_table._curves import LawCurve
from gdsurv.estimators._life_table._estimator import LifeTableCurve
from gdsurv.estimators._monitored._estimator import MonitoredDiffusionSurvival
from gdsurv.estimators._parametric import ParametricSurvival
from gdsurv.estimators._rows import RowEstimator
from gdsurv.estimators._system._structure import EFFECTS, Block, Structure
from gdsurv.models._laws._catalogue import BUILT_IN
from gdsurv.models._laws._law import Law
from gdsurv.models._laws._piecewise import PiecewiseConstant

Range: TypeAlias = tuple[float, float]
_ZERO: Range = (0.0, 0.0)


class Nesting(NamedTuple):
    """How the smaller model lies within the larger."""

    n_boundaries: int
    """How many parameters it holds at an end of their range."""
    is_regular: bool
    """Whether the larger model's parameters are all determined there."""


def nesting(smaller: LikelihoodEstimator, larger: LikelihoodEstimator) -> Nesting | None:
    """Return how, or None if it is not known to be nested."""
    if isinstance(smaller, CompetingRisks) and isinstance(larger, CompetingRisks):
        others = {cause.code: cause.last for cause in larger._causes}
        parts = [c.code in others and nesting(c.last, others[c.code]) for c in smaller._causes]
        found = [part for part in parts if part]
        if len(found) < len(parts):
            return None
        return Nesting(sum(p.n_boundaries for p in found), all(p.is_regular for p in found))
    if isinstance(smaller, LifeTableCurve) and isinstance(larger, LifeTableCurve):
        return _of_curves(smaller, larger)
    if not (isinstance(smaller, SurvivalEstimator) and isinstance(larger, SurvivalEstimator)):
        return None
    names = _matching_covariates(smaller, larger)
    if names is None:
        return None
    if isinstance(smaller, ParametricSurvival) and isinstance(larger, ParametricSurvival):
        return _of_laws(smaller, larger, names)
    if isinstance(smaller, FirstExitSurvival) and isinstance(larger, FirstExitSurvival):
        return _of_first_exits(smaller, larger, names)
    if isinstance(smaller, DiffusionEstimator) and isinstance(larger, DiffusionEstimator):
        return _of_diffusions(smaller, larger, names)
    if isinstance(smaller, MonitoredDiffusionSurvival):
        return _of_monitored(smaller, larger)
    return None


def _matching_covariates(
    smaller: SurvivalEstimator, larger: SurvivalEstimator
) -> dict[str, str] | None:
    """Return the smaller's name for each covariate, by the larger's. They match by their values."""
    assert smaller._fingerprint is not None
    assert larger._fingerprint is not None
    theirs, names = larger._fingerprint.covariates, dict[str, str]()
    for name, sums in smaller._fingerprint.covariates.items():
        unused = (other for other in theirs if other not in names)
        matches = [k for k in unused if same_covariate(larger._fingerprint, sums, theirs[k])]
        if not matches:
            return None
        names[name if name in matches else matches[0]] = name
    return names


def _within(pairs: Iterable[tuple[Range, Range]], *, is_regular: bool) -> Nesting | None:
    """Judge each parameter's range in the smaller model and in the larger."""
    n_boundaries = 0
    for (low, high), (least, most) in pairs:
        # Narrower bounds that leave a parameter free make a hypothesis of another kind.
        if (low, high) != (least, most) and not least <= low == high <= most:
            return None
        n_boundaries += least < most and low == high and low in (least, most)
    return Nesting(n_boundaries, is_regular)


def _ranges(fit: LikelihoodEstimator) -> list[Range]:
    return list(zip(fit._estimates.lower.tolist(), fit._estimates.upper.tolist(), strict=True))


def _restrictions(smaller: Law, larger: Law) -> Mapping[str, float | None] | None:
    """Return the values that turn one law into the other; None for a tie between parameters."""
    if smaller == larger:
        return {}
    if isinstance(smaller, PiecewiseConstant):
        is_coarser = isinstance(larger, PiecewiseConstant) and set(smaller.kinks) <= set(
            larger.kinks
        )
        return dict.fromkeys(larger.parameters) if is_coarser else None
    for name, values in larger.special_cases.items():
        if (rest := _restrictions(smaller, BUILT_IN[name])) is not None:
            return {**values, **rest}
    return None


def _law_within(
    inner: Law, own: list[Range], outer: Law, ranges: list[Range], others: list[tuple[Range, Range]]
) -> Nesting | None:
    """Judge two laws by their parameters' ranges, and by `others` as in `_within`."""
    restrictions = _restrictions(inner, outer)
    if restrictions is None:
        return None
    given = dict(zip(inner.parameters, own, strict=True))
    held: dict[str, Range] = {}
    for name, domain in outer.parameters.items():
        whole = (-np.inf if domain.can_be_negative else 0.0, np.inf)
        value = restrictions.get(name)
        is_tied = name in restrictions and value is None
        held[name] = (
            (value, value) if value is not None else whole if is_tied else given.get(name, whole)
        )
    allowed = dict(zip(outer.parameters, ranges, strict=True))
    is_singular = any(held[n] == (v, v) != allowed[n] for n, v in outer.singular_at.items())
    return _within([*zip(held.values(), ranges, strict=True), *others], is_regular=not is_singular)


def _effect_pairs(
    smaller: RowEstimator, larger: RowEstimator, covariates: dict[str, str]
) -> list[tuple[Range, Range]]:
    """Pair the ranges of each of the larger's effects, which end the summary."""
    own, ranges = (
        np.array(_ranges(fit)[len(_ranges(fit)) - fit.coef_.size :]).reshape(*fit.coef_.shape, 2)
        for fit in (smaller, larger)
    )
    wanted = np.zeros(ranges.shape)
    for at, name in enumerate(larger._encoder.names):
        if name in covariates:
            wanted[..., at, :] = own[..., smaller._encoder.names.index(covariates[name]), :]
    return [((a, b), (c, d)) for a, b, c, d in np.concatenate([wanted, ranges], -1).reshape(-1, 4)]


def _of_laws(
    smaller: ParametricSurvival, larger: ParametricSurvival, covariates: dict[str, str]
) -> Nesting | None:
    inner, outer = smaller._fitted.law, larger._fitted.law
    own, ranges = (
        _ranges(smaller)[: len(inner.parameters)],
        _ranges(larger)[: len(outer.parameters)],
    )
    return _law_within(inner, own, outer, ranges, _effect_pairs(smaller, larger, covariates))


def _of_first_exits(
    smaller: FirstExitSurvival, larger: FirstExitSurvival, covariates: dict[str, str]
) -> Nesting | None:
    pairs = zip(_ranges(smaller)[: len(smaller.params_)], _ranges(larger), strict=False)
    return _within([*pairs, *_effect_pairs(smaller, larger, covariates)], is_regular=True)


def _of_monitored(smaller: MonitoredDiffusionSurvival, larger: SurvivalEstimator) -> Nesting | None:
    if not isinstance(larger, MonitoredDiffusionSurvival) or any(
        smaller._settings[name] != larger._settings[name]
        for name in ("signals", "hidden", "scheme")
    ):
        return None
    return _within(zip(_ranges(smaller), _ranges(larger), strict=True), is_regular=True)


def _of_curves(smaller: LifeTableCurve, larger: LifeTableCurve) -> Nesting | None:
    inner, outer, own, ranges = smaller._curve, larger._curve, _ranges(smaller), _ranges(larger)
    if isinstance(inner, LawCurve) and isinstance(outer, LawCurve):
        n = len(smaller._scale)
        scales = list(zip(own[:n], ranges[:n], strict=True))
        return _law_within(inner.family, own[n:], outer.family, ranges[n:], scales)
    if (type(inner), inner.name) != (type(outer), outer.name):
        return None
    return _within(zip(own, ranges, strict=True), is_regular=True)


def _of_diffusions(
    smaller: DiffusionEstimator, larger: DiffusionEstimator, covariates: dict[str, str]
) -> Nesting | None:
    inner, outer = smaller._structure, larger._structure
    origins = [
        fit._design.settings["origin"] if isinstance(fit, JointDiffusionSurvival) else None
        for fit in (smaller, larger)
    ]
    shapes = [
        (s.variables, s.markers, s.causes, s.optional & {"loading", "offset"})
        for s in (inner, outer)
    ]
    has_strata = not inner.strata or inner.stratum_prefixes == outer.stratum_prefixes
    has_trends = all(outer.trend(name) == trend for name, trend in inner.trends.items())
    if origins[0] != origins[1] or shapes[0] != shapes[1] or not (has_strata and has_trends):
        return None
    own = dict(_entries(smaller, {}))
    pairs: dict[_Key, tuple[Range, Range]] = {}
    for key, limits in _entries(larger, covariates):
        same = key._replace(stratum=key.stratum if inner.strata else "")
        if same not in own and key.suffix.startswith("@"):
            # Without the trend, every knot has the one value.
            same = same._replace(suffix="")
        pairs[key] = (own.get(same, _ZERO), limits)
    reached = {key._replace(stratum="", suffix="") for key in pairs}
    if any(key._replace(stratum="", suffix="") not in reached for key in own):
        return None
    # Without its level, a Gompertz term's rate means nothing.
    is_singular = any(
        key.family == "gompertz_level" and wanted == _ZERO != allowed
        for key, (wanted, allowed) in pairs.items()
    )
    return _within(pairs.values(), is_regular=not is_singular)


class _Key(NamedTuple):
    family: str
    stratum: str
    cause: str
    suffix: str
    labels: tuple[str | tuple[str], ...]


def _entries(fit: DiffusionEstimator, renamed: dict[str, str]) -> Iterator[tuple[_Key, Range]]:
    """Yield the range of each reported parameter, with covariates under their `renamed` names."""
    structure = fit._structure
    ranges = dict(zip(np.flatnonzero(structure.reported).tolist(), _ranges(fit), strict=True))
    for block in structure.blocks:
        for entry in np.ndindex(block.index.shape):
            if (limits := ranges.pop(int(block.index[entry]), None)) is not None:
                labels = _labels(structure, block, entry, renamed)
                yield _Key(block.family, block.stratum, block.cause, block.suffix, labels), limits


def _labels(
    structure: Structure, block: Block, entry: tuple[int, ...], renamed: dict[str, str]
) -> tuple[str | tuple[str], ...]:
    labels = [axis[i] for axis, i in zip(structure.axes(block.family), entry, strict=True)]
    if block.family not in EFFECTS or not renamed:
        return tuple(labels)
    # A covariate that the smaller model lacks must not pass for one of its own by name.
    return (renamed.get(labels[0], (labels[0],)), *labels[1:])
