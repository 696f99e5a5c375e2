"""What a search must know of c, ell and b, with sigma at 1."""

from __future__ import annotations

import numpy as np

from gdsurv.models._laws._law import POSITIVE, Axis, Family
from gdsurv.models._laws._scales import Scales


class PowerFamily(Family):
    """Coordinates set c against the noise, and the fall against c, both at a typical age."""

    name = "first_exit"
    parameters = {"c": POSITIVE, "ell": POSITIVE, "b": POSITIVE}
    setting_order = ("b", "c", "ell")

    def axes(self, s: Scales) -> dict[str, Axis]:
        log_age = np.log(s.centre)
        return {
            "c": Axis(log_age / 2),
            "ell": Axis(lambda p: np.log(p.c) / p.b - log_age, lambda p: 1 / p.b),
            "b": Axis(1.0, guard=(0.2, 40.0)),
        }

    def starts(self, s: Scales) -> list[dict[str, float]]:
        # The ages at death spread by about sqrt(T) / (b c) of T, and start near c^2 / 10.
        spread, earliest = s.centre**1.5 / s.spread, 3 * np.sqrt(s.earliest)
        guesses = ((4.0, spread / 2.5), (1.2, spread), (4.0, min(earliest, spread / 6)))
        return [{"c": c, "b": b} for b, c in guesses]


POWER = PowerFamily()
