"""Finishing a search: Newton steps to a maximum, which leave its curvature behind."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from gdsurv._typing import Flags, Floats
from gdsurv.inference._problem import Problem

# Gains in log-likelihood: too small to pursue, and too small to matter if out of reach.
_NEGLIGIBLE = 1e-8
_HARMLESS = 1e-4
# The curvature is measured once a round, and updated from gradients within it.
_MOST_ROUNDS = 25
_STEPS_PER_ROUND = 20
_MOST_NEWTON_STEPS = 60
_DIFFERENCE = 2e-5
# Steps between fresh rough informations: few at first, while those change quickly.
_APPROACH = (4, 4, 4, *[60] * 5)
_NEARLY, _ROUGHLY = 1e-2, 1e-6
_RIDGE = 1e-2
# The fall in log-likelihood at the ends of a 95% interval.
REGION = 1.92
End = tuple[float, Floats]


@dataclass(frozen=True)
class Optimum:
    """Where a search ended."""

    x: Floats
    log_likelihood: float
    information: Floats
    """Minus the Hessian at `x`."""
    on_boundary: Flags
    converged: bool
    rivals: tuple[Floats, ...] = ()
    """Points that other starts reached and that a 95% confidence region would hold."""
    peaks: tuple[Floats, ...] = ()
    """The lesser maxima that other starts reached, one for each height."""


def _is_dear(problem: Problem) -> bool:
    return problem.is_costly or problem.pilot() is not None


def observed_information(problem: Problem, x: Floats, here: Floats | None = None) -> Floats:
    """Return minus the Hessian: the problem's own, or by differences of the analytic gradient.

    Given the gradient `here`, and always for a large or costly problem, they are one-sided: half
    the cost, and still good to about 1e-7.
    """
    if problem.has_curvature and np.isfinite(exact := problem.information(x)).all():
        return exact
    if here is None and _is_dear(problem):
        here = problem.evaluate(x)[1]

    def column(j: int, step: float) -> Floats:
        shift = np.zeros(len(x))
        if here is not None:
            shift[j] = step / 200
            return (here - problem.evaluate(x + shift)[1]) / (step / 200)
        shift[j] = step
        return (problem.evaluate(x - shift)[1] - problem.evaluate(x + shift)[1]) / (2 * step)

    information = np.empty((len(x), len(x)))
    for j in range(len(x)):
        information[j] = column(j, _DIFFERENCE)
        sharpness = abs(information[j, j]) / problem.size
        if sharpness > 1e3:
            information[j] = column(j, _DIFFERENCE / np.sqrt(sharpness))
    return (information + information.T) / 2


def _eigen(matrix: Floats) -> tuple[Floats, Floats]:
    return (matrix[0], np.ones((1, 1))) if len(matrix) == 1 else np.linalg.eigh(matrix)


def positive_inverse(information: Floats, problem: Problem) -> Floats:
    """Invert, taking curvatures by their size; a flat direction gets a huge variance."""
    if len(information) <= 1:
        return 1 / np.maximum(np.abs(information), 1e-11 * problem.size)
    scale = np.sqrt(np.maximum(np.abs(information.diagonal()), problem.size))
    curvatures, directions = _eigen(information / (scale[:, None] * scale))
    directions /= scale[:, None]
    return np.asarray((directions / np.maximum(np.abs(curvatures), 1e-11)) @ directions.T)


def _solve(information: Floats, gradient: Floats, problem: Problem) -> Floats:
    """Apply `positive_inverse`; a matrix that is safely definite needs no eigenvalues."""
    if len(gradient):
        root, step, failed = lapack.dposv(information, gradient, lower=True)
        if not failed and min(root.diagonal().tolist()) ** 2 > 1e-7 * problem.size:
            return np.asarray(step)
    return positive_inverse(information, problem) @ gradient


class Climb:
    """A point that only moves uphill, or sideways onto a boundary."""

    def __init__(self, problem: Problem, x: Floats) -> None:
        self.problem = problem
        self._stand(x, *problem.evaluate(x))
        self.promised = np.inf
        self.negligible = max(_NEGLIGIBLE * problem.mean_weight, 1e-14 * abs(self.value))

    def _stand(self, x: Floats, value: float, gradient: Floats) -> None:
        self.x, self.value, self.gradient = x, value, gradient
        self._at_lower, self._at_upper = x <= self.problem.lower, x >= self.problem.upper
        self._at_end: Flags = self._at_lower | self._at_upper

    def information(self) -> Floats:
        here = self.gradient if _is_dear(self.problem) else None
        return observed_information(self.problem, self.x, here)

    def move(self, x: Floats, least_gain: float) -> bool:
        x = np.minimum(np.maximum(x, self.problem.lower), self.problem.upper)
        value, gradient = self.problem.evaluate(x)
        if not value - self.value >= least_gain:
            return False
        self._stand(x, value, gradient)
        return True

    def pushes_out(self, direction: Floats) -> Flags:
        if not np.count_nonzero(self._at_end):
            return self._at_end
        return np.asarray((self._at_lower & (direction <= 0)) | (self._at_upper & (direction >= 0)))

    def held(self) -> Flags:
        return np.asarray(self.pushes_out(self.gradient) | (self.problem.folds & (self.x == 0)))

    def newton_step(self, information: Floats) -> Floats:
        held = self.held()
        while True:
            moves = ~held
            if np.count_nonzero(held):
                step, at = np.zeros(len(held)), moves.nonzero()[0]
                step[at] = _solve(information[at[:, None], at], self.gradient[at], self.problem)
            else:
                step = _solve(information, self.gradient, self.problem)
            blocked = self.pushes_out(step) & moves
            if not np.count_nonzero(blocked):
                return step
            held |= blocked

    def search_along(self, step: Floats) -> bool:
        step = step / max(1.0, float((np.abs(step) / np.maximum(np.abs(self.x), 1.0)).max()))
        bound = np.where(step > 0, self.problem.upper, self.problem.lower)
        room = np.divide(bound - self.x, step, out=np.full(len(step), np.inf), where=step != 0)
        # A hair past the first bound, so that clipping lands exactly on it.
        length = min(1.0, room.min() * (1 + 1e-9))
        slope = float(self.gradient @ step)
        for _ in range(15):
            if self.move(self.x + length * step, 1e-4 * length * slope - self.negligible / 100):
                return True
            length /= 3
        return False

    def step(self, information: Floats, enough: float) -> bool:
        """Take a Newton step, unless the gain `promised` is no more than `enough`."""
        step = self.newton_step(information)
        self.promised = float(self.gradient.dot(step)) / 2
        return not self.promised <= enough and self.search_along(step)

    def quasi_newton(self, information: Floats, n_steps: int, enough: float) -> Floats:
        """Step while that is worth it, and return the updated curvature."""
        for _ in range(n_steps):
            before, gradient = self.x, self.gradient
            if not self.step(information, enough):
                break
            information = _bfgs_update(information, self.x - before, gradient - self.gradient)
        return information

    def round(self, information: Floats) -> float:
        """Take one round of steps, and return the gain that the last one promised."""
        self.settle_on_folds(self.quasi_newton(information, _STEPS_PER_ROUND, self.negligible))
        return self.promised

    def polish(self, information: Floats) -> None:
        """Take a last step whose gain is below rounding, so that the path here leaves no trace."""
        step = self.newton_step(information)
        if 1e-12 < np.abs(step).max(initial=0.0) < 1e-3:
            self.move(self.x + step, -self.negligible)

    def settle_on_folds(self, information: Floats) -> None:
        """Put exactly on its boundary any coordinate that loses nothing by it."""
        if not np.count_nonzero(self.problem.folds):
            return
        cost = np.abs(np.diag(information)) * self.x**2
        near = self.problem.folds & (self.x != 0) & (cost < 1e-2 * self.problem.mean_weight)
        for j in np.flatnonzero(near):
            self.move(np.where(np.arange(len(self.x)) == j, 0.0, self.x), -100 * self.negligible)

    def leave_saddle(self, information: Floats) -> bool:
        """Move along a direction that curves upwards; a fold is stationary even at a minimum."""
        movable = ~self.pushes_out(self.gradient)
        curvatures, directions = _eigen(information[movable][:, movable])
        if not len(curvatures) or curvatures[0] >= 0:
            return False
        direction = np.zeros(len(self.x))
        for curvature, direction[movable] in zip(curvatures, directions.T, strict=True):
            for length in (0.3, -0.3, 0.05, -0.05, 5e-3, -5e-3, 5e-4, -5e-4):
                promising = -curvature * length**2 > 2000 * self.negligible
                if promising and self.move(self.x + length * direction, 1000 * self.negligible):
                    return True
        return False


def approach(problem: Problem, x: Floats, known: Sequence[End]) -> End:
    """Climb most of the way to a maximum, by quasi-Newton steps from the rough information.

    With dozens of correlated parameters this takes few steps. A climb that is all but at the height
    of a `known` end is taken to be on its way there.
    """
    climb = Climb(problem, x)
    nearly, enough = _NEARLY * problem.mean_weight, _ROUGHLY * problem.mean_weight
    for n_steps in _APPROACH:
        height = climb.value
        information = problem.rough_information(climb.x) if np.isfinite(height) else None
        if information is None or not np.isfinite(information).all():
            break
        # Scores vanish along a factor that is going to zero, but the curvature there does not.
        information[np.diag_indices(len(x))] += _RIDGE * problem.size
        information = climb.quasi_newton(information, n_steps, nearly)
        if climb.promised <= nearly:
            for end in known:
                if 0 <= end[0] - climb.value < 4 * nearly:
                    return end
            climb.quasi_newton(information, n_steps, enough)
        stalls = climb.value - height < 1e-3 * n_steps * problem.mean_weight
        if n_steps == _APPROACH[-1] and (climb.promised < enough or stalls):
            break
    return climb.value, climb.x


def ascend(problem: Problem, x: Floats, *, exactly: bool = False) -> End:
    """Climb by Newton steps, each with a fresh curvature: to a maximum, or most of the way."""
    climb = Climb(problem, x)
    n_steps = round(_MOST_NEWTON_STEPS * np.sqrt(problem.patience))
    enough = climb.negligible if exactly else _ROUGHLY * problem.mean_weight
    for _ in range(n_steps if np.isfinite(climb.value) else 0):
        before, height = climb.x, climb.value
        information = climb.information()
        climb.step(information, max(enough, problem.noise))
        if problem.noise and climb.value - height < problem.noise:
            break
        if climb.x is before:
            if exactly:
                climb.polish(information)
            break
    return climb.value, climb.x


def refine(
    problem: Problem, x: Floats, guess: Floats | None = None, to_beat: float = -np.inf
) -> Optimum:
    """Climb from `x` to a maximum. A `guess` at the information saves measuring it once.

    A costly climb is given up when, at its present pace, it would not reach `to_beat`.
    """
    climb = Climb(problem, x)
    harmless = _HARMLESS * problem.mean_weight
    nothing = 5 * harmless if problem.is_costly else 0.0
    gains = [np.inf]
    if guess is None and len(x) > 2 and not (problem.has_curvature or _is_dear(problem)):
        # A rough climb nearly always leaves a step to take, for which half the cost will do.
        guess = observed_information(problem, x, climb.gradient)
    if guess is not None:
        climb.round(guess)
    information = climb.information()
    for rounds_left in range(round(_MOST_ROUNDS * problem.patience), 0, -1):
        start, height = climb.x, climb.value
        promised = climb.round(information)
        if climb.x is start and not climb.leave_saddle(information):
            if problem.has_curvature:
                climb.polish(information)
                information = information if climb.x is start else climb.information()
            elif promised > climb.negligible / 100 and not _is_dear(problem):
                # A ten-thousandth of an error, over which the curvature need not be measured again.
                climb.polish(information)
            return Optimum(climb.x, climb.value, information, climb.held(), promised < harmless)
        if problem.is_costly and climb.value + rounds_left * (climb.value - height) < to_beat:
            return Optimum(climb.x, climb.value, information, climb.held(), False)
        # So small a move is not worth a dear curvature again: 0.001 errors, or if costly 0.03.
        slight = max(nothing, harmless / 100)
        is_there = promised <= climb.negligible and climb.value - height < slight
        if is_there and _is_dear(problem) and not climb.leave_saddle(information):
            return Optimum(climb.x, climb.value, information, climb.held(), True)
        information = climb.information()
        # A ridge that rises for ever, but only by nothing, is as good as a peak.
        gains.append(climb.value - height)
        if promised > climb.negligible and (
            gains[-1] < harmless / 100 or sum(gains[-3:]) < nothing
        ):
            return Optimum(climb.x, climb.value, information, climb.held(), True)
    return Optimum(climb.x, climb.value, information, climb.held(), climb.value - height < harmless)


def _bfgs_update(information: Floats, step: Floats, fall: Floats) -> Floats:
    pushed = information.dot(step)
    found, expected = step.dot(fall), step.dot(pushed)
    if found <= 0 or expected <= 0:
        return information
    return np.asarray(
        information + fall[:, None] * fall / found - pushed[:, None] * pushed / expected
    )
