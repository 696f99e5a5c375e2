"""Refusing impossible models: a hazard that can go negative, a covariance that is not one."""

import numpy as np

from gdsurv._typing import Flags, Floats, Numbers

_ROUNDING = 1e-9


def hazard_matrix(mu0: Numbers, mu1: Numbers, mu2: Numbers) -> Numbers:
    """Return M, of shape (..., k + 1, k + 1), such that the hazard is (Y, 1)' M (Y, 1)."""
    k = mu1.shape[-1]
    shape = np.broadcast_shapes(np.shape(mu0), mu1.shape[:-1], mu2.shape[:-2])
    matrix = np.empty((*shape, k + 1, k + 1), dtype=np.result_type(mu0, mu1, mu2))
    matrix[..., :k, :k], matrix[..., k, k] = mu2, mu0
    matrix[..., :k, k] = matrix[..., k, :k] = mu1 / 2
    return matrix


def hazard_coefficients(matrix: Numbers) -> tuple[Numbers, Numbers, Numbers]:
    """Undo `hazard_matrix`."""
    return matrix[..., -1, -1], 2 * matrix[..., -1, :-1], matrix[..., :-1, :-1]


def is_indefinite(matrices: Floats) -> Flags:
    """Flag those of (n, d, d) with a negative direction beyond rounding, in any units."""
    size = np.abs(np.diagonal(matrices, axis1=1, axis2=2))
    # A coefficient that passes through zero carries the rounding of its larger values.
    scale = 1 / np.sqrt(size + 1e-6 * size.max(axis=0, initial=0.0) * (len(size) > 1) + 1e-290)
    with np.errstate(over="ignore"):
        scaled = np.clip(matrices * scale[:, :, None] * scale[:, None, :], -1e100, 1e100)
    scaled += _ROUNDING * np.eye(size.shape[1])
    try:
        np.linalg.cholesky(scaled)
    except np.linalg.LinAlgError:
        return np.asarray(np.linalg.eigvalsh(scaled)[:, 0] < 0)
    return np.zeros(len(matrices), dtype=bool)


def without_rounding(matrix: Floats) -> Floats:
    """Return a semi-definite matrix as it is, and mend one that rounding has made indefinite."""
    if not np.isfinite(matrix).all() or not is_indefinite(matrix[None])[0]:
        return matrix
    spread = np.sqrt(np.maximum(np.diag(matrix), 0.0))
    outer = np.outer(spread, spread)
    sizes, directions = np.linalg.eigh(np.clip(matrix / np.where(outer, outer, np.inf), -1, 1))
    return np.asarray((directions * np.maximum(sizes, 0.0)) @ directions.T * outer)


def refuse_asymmetric(matrices: Floats, name: str) -> None:
    """Raise unless (..., k, k) are symmetric, to rounding. NaN must face NaN."""
    mirror = np.swapaxes(matrices, -1, -2)
    spread = np.nan_to_num(np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1))))
    slack = _ROUNDING * (spread[..., None] * spread[..., None, :] + np.abs(matrices))
    if ((np.abs(matrices - mirror) > slack) | (np.isnan(matrices) != np.isnan(mirror))).any():
        raise ValueError(f"{name} must be symmetric, but is not.")


def refuse_invalid_variance(matrix: Floats, name: str) -> None:
    """Raise unless a (k, k) matrix is a covariance."""
    if matrix.size == 1 and matrix.item() < 0:
        raise ValueError(f"{name} cannot be negative, but is {matrix.item():g}.")
    refuse_asymmetric(matrix, name)
    if is_indefinite(matrix[None])[0]:
        raise ValueError(
            f"{name} is not a covariance matrix: it gives some combination of the variables a "
            "negative variance. It must be positive semi-definite."
        )


def refuse_negative_hazard(
    mu0: Floats, mu1: Floats, mu2: Floats, cause: str | None = None, times: Floats | None = None
) -> None:
    """Raise if any of n quadratics dips below zero by more than rounding."""
    where = "" if cause is None else f" of cause {cause!r}"
    refuse_asymmetric(mu2, f"mu2{where}")
    negative = is_indefinite(hazard_matrix(mu0, mu1, mu2))
    if not negative.any():
        return
    at = np.flatnonzero(negative)[0]
    where += "" if times is None else f" at time {times[at]:.6g}"
    for name, value in (("mu0", mu0[at]), ("mu2", mu2[at])):
        if value.size == 1 and value.item() < 0:
            raise ValueError(f"{name}{where} cannot be negative, but is {value.item():g}.")
    if mu1.shape[1] == 1:
        raise ValueError(
            f"With mu0={mu0[at]:g}, mu1={mu1[at].item():g} and mu2={mu2[at].item():g} the "
            f"hazard{where} is negative for some Y. It needs mu1**2 <= 4 * mu0 * mu2."
        )
    fault = "mu2 is" if is_indefinite(mu2[at][None])[0] else "[[mu2, mu1 / 2], [mu1' / 2, mu0]] is"
    raise ValueError(
        f"The hazard{where} is negative for some Y, because {fault} not positive semi-definite."
    )
