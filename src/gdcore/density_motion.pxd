# How a mesh moves during a step, so that little drift is left to cross its cells.
#
# Where diffusion is strong, the mesh follows the survivors' mean and spread, or stands still.
# Where it is weak, the drift itself carries the nodes, and no mass crosses by drift at all.

from libc.math cimport INFINITY, expm1, fabs
from libc.math cimport sqrt as scalar_sqrt

from gdcore.density_mesh cimport Rules, dot, even_units
from gdcore.simd cimport (
    LANES, absolute, lane_sum, lanes_set, less, less_equal, load, select, splat, vec,
)


cdef enum:
    STAGES = 5  # the coefficients are known at each quarter of a step


cdef extern from *:
    # Above this Peclet number, over the density's own length, the drift carries the nodes.
    const double WEAK_DIFFUSION "3.0"


cdef struct Track:
    # One density's bookkeeping. FIELDS in density_steps.pyx names these in order.
    double time
    double stop
    double step  # the length to try next
    double log_mass
    double low
    double high
    double mean
    double variance
    double units
    double low_contact  # the most that has touched each end so far
    double high_contact
    double faulty  # 1 + the stage at which a coefficient is unusable, or 0
    double peclet
    # The step under way:
    double span
    double carried
    double may_carry
    double speed  # of the frame's mean, and the rate at which that speed changes
    double pull
    double growth  # likewise of its variance
    double settling


cdef struct Stages:
    # Rows of one density; those of stage k lie k * stride on.
    Py_ssize_t n
    Py_ssize_t stride
    double* y
    double* drift
    double* diffusion
    double* hazard


cdef struct Frame:
    double shift  # of the mean
    double stretch
    double speed
    double dilation  # the velocity at y is speed + dilation (y - mean)


cdef inline bint mend(
    double* values, const double* mass, Py_ssize_t n, bint is_hazard
) noexcept nogil:
    """Replace unusable values by their neighbours', unless the mass on them matters."""
    cdef double least = 0.0 if is_hazard else -1e150, affected = 0, usual = 0, last = 0
    cdef unsigned int good = (1 << LANES) - 1
    cdef Py_ssize_t i
    for i from 0 <= i < n by LANES:
        good &= lanes_set(less_equal(least, load(values + i)) & less(load(values + i), 1e150))
    if good == (1 << LANES) - 1:
        return True
    for i in range(n):
        if 0 < values[i] < 1e150:
            usual += mass[i] * values[i]
    for i in range(n - 1, -1, -1):
        if least <= values[i] < 1e150:
            last = values[i]
        # A square that is written out can round to just below zero.
        elif is_hazard and -1e-6 * usual < values[i] < 0:
            values[i] = 0
        else:
            affected += mass[i]
    if affected > 1e-10:
        return False
    for i in range(n):
        if least <= values[i] < 1e150:
            last = values[i]
        values[i] = last
    return True


cdef inline double relaxed(double rate, double time) noexcept nogil:
    """The integral of exp(rate s) up to a time."""
    return time if rate == 0 else expm1(rate * time) / rate


cdef inline Frame frame_at(const Track* track, double time) noexcept nogil:
    cdef double moved = relaxed(track.pull, time), grown = relaxed(track.settling, time)
    cdef double variance = track.variance + track.growth * grown
    if track.growth == 0:
        return Frame(track.speed * moved, 1, track.speed * (1 + track.pull * moved), 0)
    return Frame(
        track.speed * moved,
        scalar_sqrt(variance / track.variance),
        track.speed * (1 + track.pull * moved),
        0.5 * track.growth * (1 + track.settling * grown) / variance,
    )


cdef inline void aim_frame(Track* track, const Stages* s, const double* mass) noexcept nogil:
    """Set the frame by the equations for the survivors' mean and variance, linearised."""
    cdef vec slopes = splat(0.0), noises = splat(0.0), tilts = splat(0.0), bends = splat(0.0)
    cdef vec offset, excess, weight
    cdef double drift = dot(mass, s.drift, s.n), hazard = dot(mass, s.hazard, s.n)
    cdef Py_ssize_t i
    for i from 0 <= i < s.n by LANES:
        weight, offset = load(mass + i), load(s.y + i) - track.mean
        excess = weight * (load(s.hazard + i) - hazard) * offset
        slopes += weight * (load(s.drift + i) - drift) * offset
        noises += weight * load(s.diffusion + i) * load(s.diffusion + i)
        tilts += excess
        bends += excess * offset
    cdef double slope = lane_sum(slopes) / track.variance, bend = lane_sum(bends) / track.variance
    track.speed, track.pull = drift - lane_sum(tilts), slope - bend
    track.growth = (2 * slope - bend) * track.variance + lane_sum(noises)
    track.settling = 2 * slope - bend - max(bend, 0)


cdef inline double peclet_at(
    const Track* track, const Stages* s, const double* mass, const double* width, int stage
) noexcept nogil:
    """The mean ratio of the drift that the frame leaves to the diffusion."""
    cdef Frame frame = frame_at(track, 0.25 * stage * track.span)
    cdef Py_ssize_t i, at
    cdef vec total = splat(0.0), left, noise
    for i from 0 <= i < s.n by LANES:
        at = stage * s.stride + i
        left = load(s.drift + at) - frame.speed
        left -= frame.dilation * (load(s.y + at) - (track.mean + frame.shift))
        left = absolute(left) * load(width + i) * (2 * s.n / track.units)
        noise = load(s.diffusion + at) * load(s.diffusion + at)
        total += load(mass + i) * select(less(left, 1e3 * noise), left / noise, 1e3)
    return lane_sum(total)


cdef inline double time_to_wall(
    const Track* track, const Stages* s, const double* mass, const double* width,
    const Rules* rules, int side,
) noexcept nogil:
    """How long the drift can carry one end of the mesh."""
    cdef Py_ssize_t end = 0 if side < 0 else s.n - 1
    cdef double room = track.low - rules.lowest if side < 0 else rules.highest - track.high
    cdef double outwards = side * (1.5 * s.drift[end] - 0.5 * s.drift[end - side])
    if room > 0:
        return room / outwards if outwards > 0 else INFINITY
    if s.diffusion[end] != 0 and mass[end] * scalar_sqrt(track.variance) > 1e-6 * width[end]:
        return 0
    return 0 if outwards > 0.25 * fabs(s.drift[end]) else INFINITY


cdef inline void choose_motion(
    Track* track, const Stages* s, const double* mass, const double* width, const Rules* rules
) noexcept nogil:
    """Decide how the mesh moves, and shorten `span` to suit."""
    cdef Frame end
    cdef double rate
    cdef bint follows = (
        rules.lowest < track.low and track.high < rules.highest
        and track.units < 1.25 * even_units(rules)
    )
    if follows:
        aim_frame(track, s, mass)
        # A density that has all but settled takes the longest steps on a mesh at rest.
        follows = not (
            fabs(track.speed) < -0.01 * track.pull * scalar_sqrt(track.variance)
            and fabs(track.growth) < -0.01 * track.settling * track.variance
        )
    if follows:
        rate = max(track.pull, 0.5 * track.settling)
        if track.growth < 0 and frame_at(track, track.span).stretch ** 2 < 0.1:
            rate = max(rate, -0.5 * track.settling)
        if rate * track.span > 1:
            track.span = 1 / rate
        end = frame_at(track, track.span)
        follows = (
            rules.lowest < track.mean + end.shift + end.stretch * (track.low - track.mean)
            and track.mean + end.shift + end.stretch * (track.high - track.mean) < rules.highest
        )
    if not follows:
        track.speed = track.pull = track.growth = track.settling = 0
    cdef double free = min(
        time_to_wall(track, s, mass, width, rules, -1),
        time_to_wall(track, s, mass, width, rules, 1),
    )
    track.may_carry = free > rules.shortest
    track.carried = track.may_carry != 0 and (
        max(track.peclet, peclet_at(track, s, mass, width, 0)) > WEAK_DIFFUSION
    )
    if track.carried:
        track.span = min(track.span, free)
