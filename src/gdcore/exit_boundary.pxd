# Mean health G, in units in which it starts at 1 and the noise has a variance of 1 a unit of time.
# It is either 1 - (t / T)^b or a piecewise polynomial.

from libc cimport math

from gdcore.simd cimport less, select, splat, vec
from gdcore.vector_math cimport exp


cdef enum:
    POWERS = 17  # of a piece's polynomial, in a variable from -1 to 1


cdef struct Boundary:
    double b
    double log_zero        # log T
    Py_ssize_t n_pieces    # 0 for the power law
    const double* edges    # (pieces + 1,)
    const double* powers   # (pieces, POWERS)


cdef struct Point:
    double log_time
    double time
    double root            # of the time
    double health
    double slope
    double fall            # (t / T)^b
    Py_ssize_t piece


cdef struct Earlier:
    # The time s = t exp(-lag), before a point's time t.
    vec ratio              # s / t
    vec rest               # 1 - s / t
    vec health
    vec drop               # G(s) - G(t), with all its digits however short the lag


cdef inline Point point_at(const Boundary* mean, Py_ssize_t piece, double log_time) noexcept nogil:
    cdef Point p
    cdef double half, place
    cdef int k
    p.log_time, p.time, p.piece, p.fall = log_time, math.exp(log_time), piece, 0.0
    p.root = math.sqrt(p.time)
    if mean.n_pieces == 0:
        p.fall = math.exp(mean.b * (log_time - mean.log_zero))
        p.health = -math.expm1(mean.b * (log_time - mean.log_zero))
        p.slope = -mean.b * p.fall / p.time
        return p
    half = (mean.edges[piece + 1] - mean.edges[piece]) / 2
    place = (p.time - mean.edges[piece]) / half - 1
    p.health = p.slope = 0
    for k in range(POWERS - 1, -1, -1):
        p.slope = p.slope * place + p.health
        p.health = p.health * place + mean.powers[piece * POWERS + k]
    p.slope /= half
    return p


cdef inline vec decay(vec x, vec* lost) noexcept nogil:
    """Return exp(-x) and set `lost` to 1 less that, for x >= 0."""
    cdef vec kept = exp(-x)
    cdef vec p = x * (-1.0 / 3628800) + 1.0 / 362880
    p = p * x - 1.0 / 40320
    p = p * x + 1.0 / 5040
    p = p * x - 1.0 / 720
    p = p * x + 1.0 / 120
    p = p * x - 1.0 / 24
    p = p * x + 1.0 / 6
    p = p * x - 0.5
    lost[0] = select(less(x, 0.125), x + x * x * p, 1.0 - kept)
    return kept


cdef inline Earlier earlier(
    const Boundary* mean, const Point* now, Py_ssize_t piece, vec lag
) noexcept nogil:
    """The earlier times must all lie in `piece`."""
    cdef Earlier then
    cdef vec place, chord
    cdef double half, own_place, own
    cdef int k
    then.ratio = decay(lag, &then.rest)
    if mean.n_pieces == 0:
        then.health = 1.0 - now.fall * decay(mean.b * lag, &then.drop)
        then.drop *= now.fall
        return then
    half = (mean.edges[piece + 1] - mean.edges[piece]) / 2
    place = (now.time * then.ratio - mean.edges[piece]) * (1 / half) - 1.0
    if piece != now.piece:
        then.health = splat(0.0)
        for k in range(POWERS - 1, -1, -1):
            then.health = then.health * place + mean.powers[piece * POWERS + k]
        then.drop = then.health - now.health
        return then
    # Horner's rule for the divided difference.
    own_place, own, chord = (now.time - mean.edges[piece]) / half - 1, 0.0, splat(0.0)
    for k in range(POWERS - 1, -1, -1):
        chord = chord * place + own
        own = own * own_place + mean.powers[piece * POWERS + k]
    then.drop = chord * then.rest * (-now.time / half)
    then.health = now.health + then.drop
    return then
