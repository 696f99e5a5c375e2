"""The log-likelihood of spells under a law with proportional hazards, and its derivatives."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

import gdcore
from gdcore.layout import Regression
from gdsurv._typing import Floats
from gdsurv.data._spells import Spells
from gdsurv.models._formulas._compiled import Compiled
from gdsurv.models._formulas._derivatives import Differentiator
from gdsurv.models._formulas._terms import Term, exp, expm1, log, term, variable, where
from gdsurv.models._laws._baseline import symbol_names, symbols
from gdsurv.models._laws._law import Law, Span, Values

Order = Literal[0, 1, 2]
_RISK = "log_risk"


class Derivatives(NamedTuple):
    """By the law's free parameters, or their logarithms where logged, then by the effects."""

    value: float
    gradient: Floats
    hessian: Floats


def _row_term(law: Law, p: Values, columns: tuple[str, ...]) -> Term:
    """Return ``event * log(r hazard(time)) - r (H(time) - H(entry))``.

    An event known only to come before `upper` has the probability of that in place of the hazard.
    """
    time, log_risk = variable("time"), variable(_RISK)
    entry = variable("entry") if "entry" in columns else term(0.0)
    at_event = log_risk + law.log_hazard(time, p)
    if "upper" in columns:
        upper = variable("upper")
        within = exp(log_risk) * law.short_integral(Span(time, upper, upper - time), p)
        at_event = where(upper > time, where(within > 700, 0.0, log(-expm1(-within))), at_event)
    expected = exp(log_risk) * law.integral(Span(entry, time, time - entry), p)
    return where(variable("event"), at_event, 0.0) - expected


@functools.lru_cache(maxsize=512)
def _compile(
    law: Law, free: tuple[str, ...], columns: tuple[str, ...], order: Order
) -> tuple[Compiled, list[tuple[int, int]]]:
    """Return the program, with its outputs as `Regression` orders them, and the Hessian's cells."""
    logged = [name for name in free if law.parameters[name].is_logged]
    names, zero = [f"p.{name}" for name in free], term(0.0)
    value = _row_term(law, symbols(law, logged), columns)
    differentiate = Differentiator({*names, _RISK})
    plain, linear, cells = [value], list[Term](), list[tuple[int, int]]()
    if order > 0:
        first = differentiate(value)
        plain += [first.get(name, zero) for name in names]
        linear = [first[_RISK]]
    if order > 1:
        second = [differentiate(slope) for slope in plain[1:]]
        cells = [(j, k) for j, row in enumerate(second) for k in range(j + 1) if names[k] in row]
        plain += [second[j][names[k]] for j, k in cells]
        linear += [row.get(_RISK, zero) for row in (*second, differentiate(linear[0]))]
    return Compiled(plain + linear, [*columns, _RISK], symbol_names(law)), cells


@dataclass(frozen=True, eq=False)
class LawLikelihood:
    """Its arguments are the law's values, with the free and logged ones as logarithms."""

    law: Law
    free: tuple[str, ...]
    spells: Spells
    centre: Floats
    scale: Floats
    """Effects are those of ``(covariates - centre) / scale``."""
    n_threads: int

    def __call__(self, values: Floats, effects: Floats, order: Order) -> Derivatives:
        """Return the weighted sum, with derivatives up to `order`; the others are zero."""
        columns, spells = self.spells.columns, self.spells
        program, cells = _compile(self.law, self.free, tuple(columns), order)
        p, q = len(self.free), len(effects)
        n_first = 1 + p * (order > 0)
        regression = Regression(
            spells.weight,
            spells.covariates,
            self.centre,
            self.scale,
            effects,
            n_first + len(cells),
            (0, 1, 1 + p)[order],
            order > 1,
        )
        inputs = list(columns.values())
        sums = program.run(gdcore.laws.sum_terms, values, inputs, self.n_threads, regression)
        if order == 0:
            return Derivatives(float(sums[0]), np.zeros(p + q), np.zeros((0, 0)))
        by_effects = sums[regression.n_plain :]
        gradient, hessian = np.append(sums[1:n_first], by_effects[:q]), np.zeros((0, 0))
        if order > 1:
            hessian = np.zeros((p + q, p + q))
            rows, across = np.array(cells, dtype=int).reshape(-1, 2).T
            hessian[rows, across] = sums[n_first : regression.n_plain]
            hessian[p:, :p] = by_effects[q : q + p * q].reshape(p, q).T
            hessian[p:, p:][np.tril_indices(q)] = by_effects[q + p * q :]
            hessian += np.tril(hessian, -1).T
        return Derivatives(float(sums[0]), gradient, hessian)

    def scores(self, values: Floats, effects: Floats) -> Floats:
        """Return each spell's unweighted gradient, of shape (parameters + effects, spells)."""
        results, standard = self._by_spell(values, effects, 1)
        standard *= results[-1]
        return np.vstack([results[1 : 1 + len(self.free)], standard])

    def terms(self, values: Floats, effects: Floats) -> Floats:
        """Return each spell's unweighted log-likelihood."""
        return np.asarray(self._by_spell(values, effects, 0)[0][0])

    def _by_spell(self, values: Floats, effects: Floats, order: Order) -> tuple[Floats, Floats]:
        columns = self.spells.columns
        program = _compile(self.law, self.free, tuple(columns), order)[0]
        standard = (self.spells.covariates - self.centre[:, None]) / self.scale[:, None]
        results = np.empty((program.n_outputs, len(self.spells)))
        inputs = [*columns.values(), effects @ standard]
        program.run(gdcore.laws.evaluate, values, inputs, self.n_threads, results)
        return results, standard
