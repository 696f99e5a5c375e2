"""Harrell's concordance for rows that are at risk over intervals."""

import numpy as np

import gdcore
from gdsurv._typing import Flags, Floats
from gdsurv.data._outcomes import Outcomes

# Scores this close are tied, as in scikit-survival.
_TIE = 1e-8


def concordance_of_rows(outcomes: Outcomes, risk: Floats) -> float:
    """Return `concordance` for one score a row, with an exit by any cause as the event."""
    outcomes.check_length(len(risk))
    start = np.full(len(risk), -np.inf) if outcomes.entry is None else outcomes.entry
    stop, event, weight = outcomes.time, outcomes.event, outcomes.weight
    if outcomes.lower is not None:
        # An interval's row is censored at its lower end, and has its event at the upper.
        vague = outcomes.lower < stop
        start, stop = np.append(start, stop[vague]), np.append(outcomes.lower, stop[vague])
        event = np.append(event & ~vague, event[vague])
        risk, weight = np.append(risk, risk[vague]), np.append(weight, weight[vague])
    return concordance(start, stop, event, risk, weight)


def concordance(start: Floats, stop: Floats, event: Flags, risk: Floats, weight: Floats) -> float:
    """Compare each event with the rows then at risk, on (start, stop], that outlive it.

    A row censored at the time of an event outlives it; two events at one time are not
    compared. A pair weighs the product of its weights, as repeated rows would.
    """
    levels, rank = np.unique(risk, return_inverse=True)
    at_risk = start < stop
    # At one time, first the events leave, then they are compared, then the censored leave and
    # newcomers join.
    time = np.concatenate([stop[event], stop[at_risk], start[at_risk]])
    n_events, n_at_risk = int(event.sum()), int(at_risk.sum())
    stage = np.concatenate([np.ones(n_events), 2.0 * ~event[at_risk], np.full(n_at_risk, 2.0)])
    order = np.lexsort((stage, time))
    is_comparison = order < n_events
    changes, events = order[~is_comparison] - n_events, order[is_comparison]
    concordant, comparable = gdcore.concordance.count_pairs(
        np.tile(rank[at_risk], 2)[changes],
        np.concatenate([-weight[at_risk], weight[at_risk]])[changes],
        np.flatnonzero(is_comparison) - np.arange(n_events),
        np.searchsorted(levels, risk[event][events] - _TIE, side="left"),
        np.searchsorted(levels, risk[event][events] + _TIE, side="right"),
        weight[event][events],
        np.zeros(len(levels) + 1),
    )
    if not comparable > 1e-13 * weight.sum() * weight[event].sum():
        raise ValueError(
            "Concordance needs an event while someone else is at risk, and y has none. "
            "Score on more rows."
        )
    return float(np.clip(concordant / comparable, 0.0, 1.0))
