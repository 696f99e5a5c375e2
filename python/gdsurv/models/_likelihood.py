"""The diffusion model's log-likelihood on one set of subjects."""

from __future__ import annotations

import numpy as np

import gdcore
from gdcore.layout import GROUP
from gdsurv._typing import Floats
from gdsurv.data._packing import Seating
from gdsurv.data._subjects import Subjects
from gdsurv.models._units import Units

# Below this many spans or steps, waking a second thread costs more than it saves.
_WORK_PER_THREAD = 4000


class Likelihood:
    """Takes working parameters; its values are in the user's units."""

    def __init__(
        self, subjects: Subjects, units: Units, step: float | None, n_threads: int
    ) -> None:
        self.subjects, self.units, self.step = subjects, units, step
        self._seating = Seating(subjects)
        self._histories = histories = units.pack(subjects, self._seating, step)
        self._offset = units.log_jacobian(subjects)
        self.work = len(subjects.value) + int(np.count_nonzero(histories.lead))
        """About how many exact spans one evaluation costs."""
        if step is not None:
            self.work += int(histories.span.sum() + histories.lead.sum()) // 4
        self._n_threads = max(1, min(n_threads, self.work // _WORK_PER_THREAD))

    def __call__(self, parameters: Floats) -> tuple[float, Floats]:
        """Return the log-likelihood and its gradient."""
        total = self._run(parameters, None)
        return float(total[0] + self._offset), total[1:]

    def scores(self, parameters: Floats) -> Floats:
        """Return each subject's unweighted gradient, of shape (subjects, parameters)."""
        each = np.empty((1 + len(parameters), len(self._histories.lead) * GROUP))
        self._run(parameters, each)
        return each[1:, self._seating.slot].T

    def filtered(self, parameters: Floats) -> tuple[Floats, Floats]:
        """Return the working mean and variance of Y just after each of the subjects' rows."""
        histories = self._histories
        mean, variance = np.empty_like(histories.value), np.empty_like(histories.value)
        gdcore.filtering.filter_states(parameters, histories, mean, variance, self._n_threads)
        return mean.ravel()[self._seating.cell], variance.ravel()[self._seating.cell]

    def _run(self, parameters: Floats, each: Floats | None) -> Floats:
        total = np.empty(1 + len(parameters))
        gdcore.likelihood.log_likelihood(
            np.ascontiguousarray(parameters), self._histories, total, each, self._n_threads
        )
        return total
