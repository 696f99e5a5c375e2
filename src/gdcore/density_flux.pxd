# One step of df/dt = -d(a f)/dy + d2(b^2 f)/dy2 / 2 - mu f, for masses on a moving mesh.
#
# Mass passes between neighbouring cells at the rates of Scharfetter and Gummel, so a backward
# Euler step conserves it and keeps it positive. The step is made in one, two and four such
# parts, and extrapolation of the three gives a higher order and an estimate of the error.

from libc.math cimport INFINITY, fabs
from libc.math cimport sqrt as scalar_sqrt

from gdcore.density_mesh cimport NO_MASS, Mesh, Spread, fill_widths, gap_after, larger
from gdcore.density_motion cimport STAGES, Frame, Stages, Track
from gdcore.simd cimport (
    LANES, absolute, at_least, at_most, lane_sum, less, load, select, splat, store, vec,
)
from gdcore.vector_math cimport exp


cdef enum:
    SYSTEMS = 7  # four quarters, two halves and the whole


cdef struct Work:
    # Rows of n numbers. Those with four rows have one for each quarter of the step.
    Py_ssize_t n
    double* up  # 4: rates of passing to the next cell
    double* down  # 4
    double* loss  # 4: the hazard less its common part, or if carried the share that survives
    double* pivot  # SYSTEMS: their reciprocals
    double* ends  # 3: the masses after four parts, two and one
    double* width


cdef inline Work work_in(double* memory, Py_ssize_t n) noexcept nogil:
    return Work(
        n, memory, memory + 4 * n, memory + 8 * n, memory + 12 * n, memory + 19 * n, memory + 22 * n
    )


cdef inline void fill_rates(
    const Stages* s, int stage, Mesh mesh, const Track* track, Frame frame, Work* work
) noexcept nogil:
    cdef Py_ssize_t i, at, n = s.n
    cdef const double* a = s.drift + stage * s.stride
    cdef const double* b = s.diffusion + stage * s.stride
    cdef double* up = work.up + (stage - 1) * n
    cdef double* down = work.down + (stage - 1) * n
    cdef double centre = track.mean + frame.shift, crossing = 0.0 if track.carried else 1.0
    cdef vec gap, here, there, noise, per_noise, drift, x, both
    fill_widths(mesh, work.width)
    for i from 0 <= i < n - 1 by LANES:
        at = min(i, n - 1 - LANES)
        gap = gap_after(mesh.y + at)
        here = load(b + at) * load(b + at) + 1e-290
        there = load(b + at + 1) * load(b + at + 1) + 1e-290
        noise = 0.5 * (here + there)
        per_noise = splat(1.0) / noise
        drift = 0.5 * (load(a + at) + load(a + at + 1)) - frame.speed
        drift = crossing * (drift - frame.dilation * (load(mesh.y + at) - centre + 0.5 * gap))
        # The rate against the drift has the factor x / (exp(x) - 1), here by its series.
        x = at_most(2.0 * absolute(drift) * gap * per_noise, 1e3)
        both = 1.0 + x * (0.5 + x * (1.0 / 6 + x * (1.0 / 24 + x * (1.0 / 120 + x * (1.0 / 720)))))
        both = select(less(noise, 1e-280), 0.0, noise) / (2.0 * gap * both)
        store(up + at, (both + at_least(drift, 0.0)) * (here * per_noise) / load(work.width + at))
        store(
            down + at + 1,
            (both + at_least(-drift, 0.0)) * (there * per_noise) / load(work.width + at + 1),
        )
    up[n - 1] = down[0] = 0


cdef inline double boole(const double* values, Py_ssize_t stride) noexcept nogil:
    """The mean over a step."""
    return (
        7 * (values[0] + values[4 * stride]) + 32 * (values[stride] + values[3 * stride])
        + 12 * values[2 * stride]
    ) / 90


cdef inline vec roughness(const double* values, Py_ssize_t stride) noexcept nogil:
    """How far Simpson's mean over a step is from Boole's. A jump anywhere in it shows."""
    return absolute(
        load(values) + load(values + 4 * stride) + 6.0 * load(values + 2 * stride)
        - 4.0 * (load(values + stride) + load(values + 3 * stride))
    ) * (8.0 / 90)


cdef inline double fill_losses(
    const Stages* s, const double* mass, const Track* track, Work* work
) noexcept nogil:
    """Take out a hazard that is common to all nodes, and return its integral."""
    cdef Py_ssize_t i, n = s.n
    cdef double[STAGES] common
    cdef vec[STAGES] mu
    cdef vec total
    cdef double cap, part = track.span / 2880
    cdef int k
    cdef Py_ssize_t heaviest = 0
    for i in range(0, n, 8):
        if mass[i] > mass[heaviest]:
            heaviest = i
    for k in range(STAGES):
        total, cap = splat(0.0), 1e3 / track.span + 1e3 * s.hazard[k * s.stride + heaviest]
        for i from 0 <= i < n by LANES:
            total += load(mass + i) * at_most(load(s.hazard + k * s.stride + i), cap)
        common[k] = lane_sum(total)
    for i from 0 <= i < n by LANES:
        for k in range(STAGES):
            mu[k] = load(s.hazard + k * s.stride + i) - common[k]
        if track.carried:
            # Each quarter's integral of the quartic through the stages.
            store(work.loss + i, survive(part, 251, 646, -264, 106, -19, mu))
            store(work.loss + n + i, survive(part, -19, 346, 456, -74, 11, mu))
            store(work.loss + 2 * n + i, survive(part, 11, -74, 456, 346, -19, mu))
            store(work.loss + 3 * n + i, survive(part, -19, 106, -264, 646, 251, mu))
        else:
            for k in range(4):
                store(work.loss + k * n + i, mu[k + 1])
    return track.span * boole(common, 1)


cdef inline vec survive(
    double part, double w0, double w1, double w2, double w3, double w4, const vec* mu
) noexcept nogil:
    cdef vec integral = part * (w0 * mu[0] + w1 * mu[1] + w2 * mu[2] + w3 * mu[3] + w4 * mu[4])
    cdef vec least = larger(larger(-mu[0], -mu[1]), larger(larger(-mu[2], -mu[3]), -mu[4]))
    # The quartic can dip far below a hazard that soars.
    integral = larger(integral, -720.0 * part * least - 1.0)
    return exp(at_most(at_least(-integral, -150.0), 50.0))


cdef inline int quarter_of(int system) noexcept nogil:
    """The quarter at whose end a system's part of the step ends."""
    return system if system < 4 else 1 if system == 4 else 3


cdef inline double inverse_length(int system, double span) noexcept nogil:
    return (4 if system < 4 else 2 if system < 6 else 1) / span


cdef inline bint factorise(Work* work, const Track* track) noexcept nogil:
    """Eliminate without subtracting, so that no rate is too fast. False if a pivot is negative.

    The systems advance together to hide the latency of their divisions.
    """
    cdef double[SYSTEMS] kept, rate
    cdef double excess, pivot, least = INFINITY, weight = 0.0 if track.carried else 1.0
    cdef Py_ssize_t i, at, n = work.n
    cdef int j
    for j in range(SYSTEMS):
        kept[j], rate[j] = 0, inverse_length(j, track.span)
    for i in range(n):
        for j in range(SYSTEMS):
            at = quarter_of(j) * n + i
            excess = rate[j] + weight * work.loss[at] + work.down[at] * kept[j]
            pivot = 1 / (excess + work.up[at])
            work.pivot[j * n + i], kept[j] = pivot, excess * pivot
            if pivot < 0:
                least = pivot
    return least > 0


cdef inline void solve(Work* work, int quarter, double span, int n_chains) noexcept nogil:
    """Take the parts that end with a quarter: one in each of the first `n_chains` chains.

    They share their rates, and advance together to hide the latency of each sweep.
    """
    cdef Py_ssize_t i, n = work.n
    cdef const double* up = work.up + quarter * n
    cdef const double* down = work.down + quarter * n
    cdef double* mass = work.ends
    cdef const double* pivot[3]
    cdef double[3] rate, carry
    cdef int c, system
    for c in range(n_chains):
        system = quarter if c == 0 else 4 + quarter // 2 if c == 1 else 6
        pivot[c], rate[c] = work.pivot + system * n, inverse_length(system, span)
        carry[c] = rate[c] * mass[c * n]
        mass[c * n] = carry[c] * pivot[c][0]
    for i in range(1, n):
        for c in range(n_chains):
            carry[c] = (up[i - 1] * pivot[c][i - 1]) * carry[c] + rate[c] * mass[c * n + i]
            mass[c * n + i] = carry[c] * pivot[c][i]
    for c in range(n_chains):
        carry[c] = mass[c * n + n - 1]
    for i in range(n - 2, -1, -1):
        for c in range(n_chains):
            carry[c] = (down[i + 1] * pivot[c][i]) * carry[c] + mass[c * n + i]
            mass[c * n + i] = carry[c]


cdef inline void take_parts(Work* work, const double* mass, const Track* track) noexcept nogil:
    """Fill `work.ends`."""
    cdef Py_ssize_t i, n = work.n
    cdef int chain, quarter
    cdef double* end
    for chain in range(3):
        for i from 0 <= i < n by LANES:
            store(work.ends + chain * n + i, load(mass + i))
    for quarter in range(4):
        for chain in range(3 if track.carried else 0):
            end = work.ends + chain * n
            for i from 0 <= i < n by LANES:
                store(end + i, load(end + i) * load(work.loss + quarter * n + i) + NO_MASS)
        # Constant counts let the compiler unroll the chains.
        if quarter == 3:
            solve(work, quarter, track.span, 3)
        elif quarter == 1:
            solve(work, quarter, track.span, 2)
        else:
            solve(work, quarter, track.span, 1)


cdef inline double extrapolate(
    Work* work, const double* y, Spread spread, bint second_order, double* total
) noexcept nogil:
    """Leave the new masses first in `work.ends`, set their proper total, and return the error."""
    cdef Py_ssize_t i, n = work.n
    cdef vec sums = splat(0.0), errors = splat(0.0), fine, middle, second, third, best, offset
    cdef double precision = 1 / (spread.variance + 1e-300)
    for i from 0 <= i < n by LANES:
        fine, middle = load(work.ends + i), load(work.ends + n + i)
        second = 2.0 * fine - middle
        third = second + (second - (2.0 * middle - load(work.ends + 2 * n + i))) * (1.0 / 3)
        best = second if second_order else third
        sums += best
        # Extrapolation may not take a mass far from the positive one that it corrects.
        best = -larger(-larger(best, 0.5 * fine), -2.0 * fine)
        store(work.ends + i, best)
        offset = load(y + i) - spread.mean
        errors += (absolute(third - second) + absolute(third - best)) * (
            0.5 + 0.5 * precision * offset * offset
        )
    total[0] = lane_sum(sums)
    return lane_sum(errors) / fabs(total[0])


cdef inline double sampling_error(
    const Stages* s, const double* mass, const Track* track, double variance, double cumulative
) noexcept nogil:
    """The error from what the coefficients do between stages, and from carrying the nodes."""
    cdef vec moved = splat(0.0), spread = splat(0.0), killed = splat(0.0), way = splat(0.0)
    cdef vec weight, shift
    cdef Py_ssize_t i
    for i from 0 <= i < s.n by LANES:
        weight = load(mass + i)
        killed += weight * at_most(track.span * roughness(s.hazard + i, s.stride), 1e3)
        spread += weight * roughness(s.diffusion + i, s.stride) * (
            absolute(load(s.diffusion + i)) + absolute(load(s.diffusion + 4 * s.stride + i))
        )
        moved += weight * track.span * roughness(s.drift + i, s.stride)
        if track.carried:
            # The first half of the way, against Simpson's rule.
            shift = load(s.y + 2 * s.stride + i) - load(s.y + i)
            way += weight * absolute(shift)
            shift -= track.span / 12 * (
                load(s.drift + i) + 4.0 * load(s.drift + s.stride + i)
                + load(s.drift + 2 * s.stride + i)
            )
            moved += 0.3 * weight * absolute(shift)
    cdef double scale = scalar_sqrt(variance) if variance > 0 else 1e-2 * fabs(track.mean)
    scale += 1e-2 * lane_sum(way) + 1e-8 * fabs(track.mean)
    cdef double error = max(lane_sum(moved) - 1e-15 * fabs(track.mean), 0) / (scale + 1e-300)
    error += lane_sum(killed) / max(cumulative, 1)
    if variance > 0:
        error += track.span * lane_sum(spread) / variance
    return 5 * error
