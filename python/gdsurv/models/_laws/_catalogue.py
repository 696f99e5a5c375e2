"""Finding a law by name."""

from __future__ import annotations

import re
from typing import Any

from gdsurv.models._laws import _distributions, _gompertz
from gdsurv.models._laws._custom import CustomLaw
from gdsurv.models._laws._law import Law
from gdsurv.models._laws._piecewise import PiecewiseConstant

BUILT_IN: dict[str, Law] = {law.name: law for law in (*_gompertz.LAWS, *_distributions.LAWS)}
PIECEWISE = PiecewiseConstant.name
LAWS = (*BUILT_IN, PIECEWISE)
_OTHER_NAMES = {
    "gengamma": "generalised_gamma",
    "generalizedgamma": "generalised_gamma",
    "gompertzmakeham": "makeham",
    "kannisto": "perks",
    "lomax": "pareto",
    "piecewise": PIECEWISE,
    "piecewiseexponential": PIECEWISE,
}
_BY_LETTERS = {name.replace("_", ""): name for name in LAWS} | _OTHER_NAMES


def letters_of(name: Any) -> str:
    """Return a name without its case, hyphens and spaces; nothing, if it is not text."""
    return re.sub(r"[\W_]", "", name.lower()) if isinstance(name, str) else ""


def law_name(law: Any) -> str:
    """Return a built-in law's own name, whatever the case, hyphens and spaces it was given with."""
    letters = letters_of(law)
    if letters not in _BY_LETTERS:
        raise ValueError(f"law must be a CustomLaw or one of {', '.join(LAWS)}; not {law!r}.")
    return _BY_LETTERS[letters]


def find_law(law: Any, breaks: Any) -> Law | None:
    """Return the definition; None for the piecewise law if its breaks are yet to be chosen."""
    name = None if isinstance(law, CustomLaw) else law_name(law)
    if name == PIECEWISE:
        return None if breaks is None else PiecewiseConstant.read(breaks)
    if breaks is not None:
        raise ValueError(f"breaks belong to law={PIECEWISE!r}, not to {law!r}. Leave them out.")
    return law._law if name is None else BUILT_IN[name]
