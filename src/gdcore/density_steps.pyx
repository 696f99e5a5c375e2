"""The Fokker-Planck equation for many densities at once, each on its own mesh and clock."""

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, NAN, cbrt, fabs, log, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from gdcore.density_flux cimport (
    Work, boole, extrapolate, factorise, fill_losses, fill_rates, sampling_error, take_parts,
    work_in,
)
from gdcore.density_mesh cimport (
    Mesh, Rules, Spread, Survey, dot, even_units, fill_logs, fill_masses, fill_widths, normalise,
    peak_of, place_nodes, read_off, spread_of, survey,
)
from gdcore.density_motion cimport (
    STAGES, WEAK_DIFFUSION, Frame, Stages, Track, choose_motion, frame_at, mend, peclet_at,
)
from gdcore.simd cimport (
    LANES, absolute, at_least, at_most, is_number, lane_sum, load, select, splat, store, vec,
)

FIELDS = (
    "time", "stop", "step", "log_mass", "low", "high", "mean", "variance", "units", "low_contact",
    "high_contact", "faulty", "peclet", "span", "carried", "may_carry", "speed", "pull", "growth",
    "settling",
)
SCRATCH_ROWS = 23


cdef inline Stages stages_of(double[:, :, :, ::1] stages, Py_ssize_t slot) noexcept nogil:
    return Stages(
        stages.shape[3], stages.strides[1] // 8, &stages[0, 0, slot, 0], &stages[1, 0, slot, 0],
        &stages[2, 0, slot, 0], &stages[3, 0, slot, 0],
    )


cdef bint mend_stage(const Stages* s, const double* mass, int stage) noexcept nogil:
    cdef Py_ssize_t at = stage * s.stride
    return (
        mend(s.drift + at, mass, s.n, False) and mend(s.diffusion + at, mass, s.n, False)
        and mend(s.hazard + at, mass, s.n, True)
    )


cdef double contact(
    Mesh mesh, const double* mass, const double* width, Spread spread, Py_ssize_t end
) noexcept nogil:
    """The share of the mass or the variance that a wider mesh might find past one end."""
    cdef double deviation = sqrt(spread.variance), distance = fabs(mesh.y[end] - spread.mean)
    if deviation < width[end] * 1e-100:
        return 0
    return mass[end] / width[end] * (deviation + 0.01 * distance * (distance / deviation) ** 2)


cdef void take_stock(Track* track, Mesh mesh, const double* mass, double* width) noexcept nogil:
    cdef Spread spread = spread_of(mesh.y, mass, mesh.n)
    fill_widths(mesh, width)
    track.low, track.high = mesh.low, mesh.high
    track.mean, track.variance = spread.mean, spread.variance
    track.low_contact = max(track.low_contact, contact(mesh, mass, width, spread, 0))
    track.high_contact = max(track.high_contact, contact(mesh, mass, width, spread, mesh.n - 1))


cdef Survey judge(
    Mesh mesh, const double* mass, const double* coefficients, Py_ssize_t stride,
    int n_coefficients, const Rules* rules, Py_ssize_t n_wanted, double* scratch,
) noexcept nogil:
    """Given the widths in the first row of `scratch`, add the log density and the lengths."""
    fill_logs(mass, scratch, mesh.n, scratch + mesh.n)
    return survey(
        mesh, mass, scratch, scratch + mesh.n, coefficients, stride, n_coefficients, rules,
        n_wanted, scratch + 2 * mesh.n,
    )


cdef void plan_one(
    Track* track, Stages s, const double* mass, const Rules* rules, double* width
) noexcept nogil:
    cdef double left = track.stop - track.time
    cdef Frame frame
    cdef Py_ssize_t i
    cdef int k
    track.span = max(min(track.step, rules.longest), rules.shortest)
    track.span = left if left < 1.001 * track.span else min(track.span, 0.5 * left)
    track.faulty, track.carried = not mend_stage(&s, mass, 0), True
    track.may_carry = True
    if track.low < track.high and not track.faulty:
        fill_widths(Mesh(s.n, s.y, track.low, track.high), width)
        choose_motion(track, &s, mass, width, rules)
        track.span = max(track.span, min(rules.shortest, left))
    for k in range(1, STAGES):
        frame = Frame(0, 1, 0, 0) if track.carried else frame_at(track, 0.25 * k * track.span)
        for i from 0 <= i < s.n by LANES:
            store(s.y + k * s.stride + i, load(s.y + i) + (
                frame.shift + (frame.stretch - 1) * (load(s.y + i) - track.mean)
            ))


cdef void carry_one(
    const Track* track, Stages s, const double* mass, const Rules* rules, int stage
) noexcept nogil:
    """Given the slopes of the classical Runge-Kutta method up to `stage`, place what follows."""
    cdef double h = track.span, x
    cdef vec start, place
    cdef Py_ssize_t i
    cdef int k
    cdef double* slope = s.drift + stage * s.stride
    mend(slope, mass, s.n, False)
    for k in range(stage + 1 if stage < 3 else 1, stage + 2):
        x = 0.25 * k
        for i from 0 <= i < s.n by LANES:
            start = load(s.y + i)
            if stage < 3:
                place = start + (1 if stage == 2 else 0.5) * h * load(slope + i)
            else:
                place = start + h * x * (
                    (1 + x * (2 * x / 3 - 1.5)) * load(s.drift + i)
                    + x * (1 - 2 * x / 3)
                    * (load(s.drift + s.stride + i) + load(s.drift + 2 * s.stride + i))
                    + x * (2 * x / 3 - 0.5) * load(s.drift + 3 * s.stride + i)
                )
            # A slope that could not be mended must not hide the state at which it failed.
            place = select(is_number(place), place, start)
            store(s.y + k * s.stride + i, at_most(at_least(place, rules.lowest), rules.highest))


cdef Mesh mesh_at(const Track* track, const Stages* s, const Rules* rules, int k) noexcept nogil:
    cdef const double* y = s.y + k * s.stride
    cdef double first = y[1] - y[0], last = y[s.n - 1] - y[s.n - 2]
    if not track.carried:
        first, last = (y[s.n - 1] - y[0]) / (s.y[s.n - 1] - s.y[0]), s.y[s.n - 1]
        if y[0] == s.y[0] and y[s.n - 1] == last:
            return Mesh(s.n, y, track.low, track.high)
        return Mesh(
            s.n, y, y[0] - first * (s.y[0] - track.low), y[s.n - 1] + first * (track.high - last)
        )
    return Mesh(
        s.n, y,
        rules.lowest if y[0] - 0.75 * first < rules.lowest else y[0] - 0.5 * first,
        rules.highest if y[s.n - 1] + 0.75 * last > rules.highest else y[s.n - 1] + 0.5 * last,
    )


cdef bint is_tangled(Mesh mesh, const Rules* rules) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(mesh.n - 1):
        if mesh.y[i + 1] - mesh.y[i] < -1e-15 * fabs(mesh.y[i]):
            return True
    return mesh.y[1] <= rules.lowest or mesh.y[mesh.n - 2] >= rules.highest


cdef void pass_time(Track* track, double log_survival) noexcept nogil:
    cdef bint arrives = track.span >= track.stop - track.time
    track.time = track.stop if arrives else track.time + track.span
    track.log_mass += min(log_survival, 0)


cdef bint accepts(Track* track, const Rules* rules, double strain) noexcept nogil:
    """Choose the next step from this one's error, as a multiple of what is allowed."""
    cdef double factor = 0.2 if strain != strain else min(max(0.85 / cbrt(strain), 0.2), 5)
    cdef bint accepted = strain <= 1 or (track.span <= rules.shortest and strain < INFINITY)
    # A step that was cut short to meet a stop says little about longer ones.
    if not (accepted and factor > 1 and track.step > factor * track.span):
        track.step = factor * track.span
    return accepted


cdef void advance_point(
    Track* track, Stages s, double* y, double* mass, const Rules* rules, double* scratch
) noexcept nogil:
    """Move a point mass. Once it diffuses, a very short step makes it a normal density."""
    cdef double end = s.y[4 * s.stride], variance = 0, cumulative, reach
    cdef double brief = 5 * min(rules.tolerance, 1e-5) * (track.stop - track.time) + rules.shortest
    cdef Py_ssize_t i
    cdef int k
    for k in range(STAGES):
        variance += (0.5 if k % 4 == 0 else 1) * s.diffusion[k * s.stride] ** 2 * track.span / 4
    cdef bint spreads = variance > 1e-22 * end * end
    if spreads and track.span > 2 * brief and variance * brief > 1e-21 * end * end * track.span:
        track.step = brief
        return
    cumulative = track.span * boole(s.hazard, s.stride)
    # Against a wall the point rests, whatever the drift.
    track.carried = not (end == s.y[0] and (end == rules.lowest or end == rules.highest))
    if not accepts(
        track, rules, sampling_error(&s, mass, track, variance, cumulative) / rules.tolerance
    ) and not (spreads and track.span <= 2 * brief):
        return
    pass_time(track, -cumulative)
    track.mean = track.low = track.high = end
    for i in range(s.n):
        y[i] = end
    if spreads:
        reach = (sqrt(2 * rules.depth) + 1.5) * sqrt(variance)
        track.low, track.high = max(end - reach, rules.lowest), min(end + reach, rules.highest)
        for i in range(s.n):
            y[i] = track.low + (i + 0.5) * (track.high - track.low) / s.n
            scratch[i], scratch[s.n + i] = 1, -0.5 * (y[i] - end) ** 2 / variance
        fill_masses(scratch + s.n, scratch, s.n, mass)
        track.units, track.peclet, track.step = even_units(rules), 0, track.span
        take_stock(track, Mesh(s.n, y, track.low, track.high), mass, scratch)


cdef void renew_mesh(
    Track* track, const Stages* s, double* y, double* mass, const Rules* rules, double* scratch
) noexcept nogil:
    """Move the density to a better mesh if it needs one. `scratch` starts with the widths."""
    cdef Py_ssize_t i, n = s.n
    cdef Mesh old = Mesh(n, y, track.low, track.high)
    cdef double* b = s.diffusion + 4 * s.stride
    if track.variance < 1e-24 * track.mean ** 2 + 1e-270:
        track.low = track.high = track.mean
        track.variance = 0
        for i in range(n):
            y[i] = track.mean
        return
    cdef Survey wanted = judge(
        old, mass, s.drift + 4 * s.stride, s.diffusion - s.drift, 3, rules, n, scratch
    )
    if wanted.covered and wanted.resolved:
        return
    cdef Mesh new = Mesh(n, scratch + 3 * n, wanted.low, wanted.high)
    place_nodes(old, scratch + 2 * n, wanted, n, scratch + 3 * n)
    read_off(old, scratch + n, rules, new.y, n, scratch + 4 * n)
    fill_widths(new, scratch)
    cdef double slip = fabs(fill_masses(scratch + 4 * n, scratch, n, scratch + 5 * n))
    # Nodes that rounding has merged cannot be read, but without diffusion they still serve.
    if slip < 1e-3 or (slip < INFINITY and (dot(b, b, n) > 0 or not track.carried)):
        memcpy(y, new.y, 8 * n)
        memcpy(mass, scratch + 5 * n, 8 * n)
        track.units = wanted.units
        take_stock(track, new, mass, scratch)


cdef void advance_one(
    Track* track, Stages s, double* y, double* mass, const Rules* rules, double* scratch
) noexcept nogil:
    cdef Work work = work_in(scratch, s.n)
    cdef Mesh mesh
    cdef Py_ssize_t i
    cdef int k
    for k in range(1, STAGES):
        if not mend_stage(&s, mass, k):
            # A step that is too long may stray where the density never goes.
            track.faulty = k + 1 if track.span <= rules.shortest else 0
            track.step = 0.25 * k * track.span * 0.5
            return
    if track.low == track.high:
        advance_point(track, s, y, mass, rules, scratch)
        return
    for k in range(1, STAGES):
        mesh = mesh_at(track, &s, rules, k)
        fill_rates(&s, k, mesh, track, frame_at(track, 0.25 * k * track.span), &work)
    track.peclet = peclet_at(track, &s, mass, work.width, 4)
    if track.may_carry and not track.carried and track.peclet > 2 * WEAK_DIFFUSION:
        return
    cdef double total, cumulative = fill_losses(&s, mass, track, &work)
    if (track.carried and is_tangled(mesh, rules)) or not factorise(&work, track):
        track.step = 0.3 * track.span
        return
    take_parts(&work, mass, track)
    cdef Spread spread = spread_of(mesh.y, mass, s.n)
    cdef double error = extrapolate(&work, mesh.y, spread, rules.order == 2, &total)
    normalise(work.ends, s.n)
    error += sampling_error(&s, mass, track, max(track.variance, spread.variance), cumulative)
    # However exact the step, the density may not outrun its mesh.
    cdef vec change = splat(0.0)
    for i from 0 <= i < s.n by LANES:
        change += absolute(load(work.ends + i) - load(mass + i))
    cdef double strain = max(error / rules.tolerance, (lane_sum(change) / 0.35) ** 3)
    if (mesh.low > rules.lowest and work.ends[0] > 1e-9 + 3 * mass[0]) or (
        mesh.high < rules.highest and work.ends[s.n - 1] > 1e-9 + 3 * mass[s.n - 1]
    ):
        strain = max(strain, 10)
    if accepts(track, rules, strain if total > 0 and error == error else INFINITY):
        pass_time(track, log(total) - cumulative)
        memcpy(y, mesh.y, 8 * s.n)
        memcpy(mass, work.ends, 8 * s.n)
        take_stock(track, mesh, mass, scratch)
        renew_mesh(track, &s, y, mass, rules, scratch)


def plan(
    const double[::1] rules, const int64_t[::1] rows, double[:, ::1] tracks,
    const double[:, ::1] mass, double[:, :, :, ::1] stages, double[:, ::1] scratch,
):
    """See density_steps.pyi."""
    cdef Py_ssize_t slot
    cdef int n_threads = scratch.shape[0]
    for slot in prange(rows.shape[0], nogil=True, num_threads=n_threads):
        plan_one(
            <Track*>&tracks[rows[slot], 0], stages_of(stages, slot), &mass[rows[slot], 0],
            <const Rules*>&rules[0], &scratch[threadid(), 0],
        )


def carry(
    const double[::1] rules, const int64_t[::1] rows, double[:, ::1] tracks,
    const double[:, ::1] mass, double[:, :, :, ::1] stages, int stage, int n_threads,
):
    """See density_steps.pyi."""
    cdef Py_ssize_t slot
    for slot in prange(rows.shape[0], nogil=True, num_threads=n_threads):
        if (<Track*>&tracks[rows[slot], 0]).carried:
            carry_one(
                <Track*>&tracks[rows[slot], 0], stages_of(stages, slot), &mass[rows[slot], 0],
                <const Rules*>&rules[0], stage,
            )


def advance(
    const double[::1] rules, const int64_t[::1] rows, double[:, ::1] tracks, double[:, ::1] nodes,
    double[:, ::1] mass, double[:, :, :, ::1] stages, double[:, ::1] scratch,
):
    """See density_steps.pyi."""
    cdef Py_ssize_t slot
    cdef int n_threads = scratch.shape[0]
    for slot in prange(rows.shape[0], nogil=True, num_threads=n_threads):
        if not (<Track*>&tracks[rows[slot], 0]).faulty:
            advance_one(
                <Track*>&tracks[rows[slot], 0], stages_of(stages, slot), &nodes[rows[slot], 0],
                &mass[rows[slot], 0], <const Rules*>&rules[0], &scratch[threadid(), 0],
            )


cdef bint refit_one(
    Track* track, Mesh mesh, const double* log_density, const double* hazard, const Rules* rules,
    double* mass, Py_ssize_t n, double* better, double* ends, double* scratch,
) noexcept nogil:
    fill_widths(mesh, scratch)
    if peak_of(log_density, mesh.n) == -INFINITY:
        track.log_mass = -INFINITY
        return True
    track.log_mass = fill_masses(log_density, scratch, mesh.n, mass)
    track.low_contact = track.high_contact = 0
    take_stock(track, mesh, mass, scratch)
    cdef Survey wanted = judge(mesh, mass, hazard, 0, 1, rules, n, scratch)
    track.units, ends[0], ends[1] = wanted.units, wanted.low, wanted.high
    place_nodes(mesh, scratch + 2 * mesh.n, wanted, n, better)
    return wanted.covered and wanted.resolved


def refit(
    const double[::1] rules, double[:, ::1] tracks, const double[:, ::1] nodes,
    const double[:, ::1] log_density, const double[:, ::1] hazard, double[:, ::1] mass,
    double[:, ::1] better, double[:, ::1] ends, unsigned char[::1] fits, double[:, ::1] scratch,
):
    """See density_steps.pyi."""
    cdef Py_ssize_t row
    cdef int n_threads = scratch.shape[0]
    cdef Track* track
    for row in prange(nodes.shape[0], nogil=True, num_threads=n_threads):
        track = <Track*>&tracks[row, 0]
        fits[row] = refit_one(
            track, Mesh(nodes.shape[1], &nodes[row, 0], track.low, track.high),
            &log_density[row, 0], &hazard[row, 0], <const Rules*>&rules[0], &mass[row, 0],
            better.shape[1], &better[row, 0], &ends[row, 0], &scratch[threadid(), 0],
        )


cdef void read_one(
    Mesh mesh, const double* mass, const Rules* rules, const double* at, Py_ssize_t n,
    double* result, double* scratch,
) noexcept nogil:
    fill_widths(mesh, scratch)
    fill_logs(mass, scratch, mesh.n, scratch + mesh.n)
    read_off(mesh, scratch + mesh.n, rules, at, n, result)


def interpolate(
    const double[::1] rules, const double[:, ::1] tracks, const double[:, ::1] nodes,
    const double[:, ::1] mass, const double[:, ::1] at, double[:, ::1] log_density,
    double[:, ::1] scratch,
):
    """See density_steps.pyi."""
    cdef Py_ssize_t row
    cdef int n_threads = scratch.shape[0]
    cdef const Track* track
    for row in prange(nodes.shape[0], nogil=True, num_threads=n_threads):
        track = <const Track*>&tracks[row, 0]
        read_one(
            Mesh(nodes.shape[1], &nodes[row, 0], track.low, track.high), &mass[row, 0],
            <const Rules*>&rules[0], &at[row % at.shape[0], 0], at.shape[1], &log_density[row, 0],
            &scratch[threadid(), 0],
        )


def mean_hazard(double[:, ::1] hazard, const double[:, ::1] mass, double[::1] means):
    """See density_steps.pyi."""
    cdef Py_ssize_t row, n = mass.shape[1]
    with nogil:
        for row in range(mass.shape[0]):
            means[row] = NAN
            if mend(&hazard[row, 0], &mass[row, 0], n, True):
                means[row] = dot(&mass[row, 0], &hazard[row, 0], n)
