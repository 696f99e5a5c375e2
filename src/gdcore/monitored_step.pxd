# The filter's three steps, each beside its adjoint: survive, move and read a signal.
#
# The belief is N(mean, variance) for d variables: Y, and each signal's change since it was last
# read. Going backwards, the same two arrays hold the slope of the log-likelihood still to come, by
# the mean, and minus its curvature. With r the first and N the second, its derivative by the
# variance is (r r' - N) / 2.

from libc.math cimport NAN

from gdcore.matrices cimport copy, dot, invert
from gdcore.monitored_span cimport hazard_at, noise_at, quadratic
from gdcore.simd cimport (
    absolute, at_least, is_number, less, less_equal, mask, reciprocal, select, vec,
)
from gdcore.vector_math cimport split_exponent


cdef extern from *:
    const double TWO_PI "6.283185307179586"


cdef struct Belief:
    vec* mean
    vec* variance
    vec* scratch  # 2 d d


cdef struct Total:
    # The log-likelihood is rest - log(2^exponent product) / 2, which saves a log at every step.
    vec rest
    vec product
    vec exponent


cdef struct Crossing:
    # What the adjoint needs of surviving and moving.
    vec* pull       # (k,) minus the slope of log survival
    vec* bend       # (k, k) minus its curvature
    vec* shrink     # (d, k) the derivative of survivors' mean by that of Y
    vec* mean       # (k,) among survivors
    vec* variance   # (d, k) among survivors
    vec* moved      # (d, k) the covariance of the end with Y at the start


cdef inline Py_ssize_t crossing_size(Py_ssize_t k, Py_ssize_t d) noexcept nogil:
    return k * (2 + k + 3 * d)


cdef inline Crossing crossing_in(vec* memory, Py_ssize_t k, Py_ssize_t d) noexcept nogil:
    cdef Crossing record
    record.pull = memory
    record.mean = memory + k
    record.bend = memory + 2 * k
    record.shrink = record.bend + k * k
    record.variance = record.shrink + d * k
    record.moved = record.variance + d * k
    return record


cdef inline Py_ssize_t reading_size(Py_ssize_t d) noexcept nogil:
    """The gain; the innovation over its variance; 1 over that variance; 1 if it was read."""
    return d + 3


cdef inline void include_factor(Total* total, vec factor) noexcept nogil:
    cdef vec exponent
    total.product = split_exponent(total.product * factor, &exponent)
    total.exponent += exponent


cdef inline vec inner(
    const vec* x, Py_ssize_t x_stride, const vec* y, Py_ssize_t y_stride, Py_ssize_t n
) noexcept nogil:
    cdef vec total = x[0] * y[0]
    cdef Py_ssize_t i
    for i in range(1, n):
        total += x[i * x_stride] * y[i * y_stride]
    return total


cdef inline void set_pair(
    vec* matrix, Py_ssize_t i, Py_ssize_t j, Py_ssize_t d, vec value
) noexcept nogil:
    matrix[i * d + j] = value
    matrix[j * d + i] = value


cdef inline vec observed_hazard(
    const vec* form, Belief belief, Py_ssize_t k, Py_ssize_t d
) noexcept nogil:
    cdef vec hazard = quadratic(form, belief.mean, k)
    cdef Py_ssize_t i
    for i in range(k):
        hazard += dot(form + i * (k + 1), belief.variance + i * d, k)
    return at_least(hazard, 0.0)


cdef inline void survive(
    const vec* form, Belief belief, Total* total, Crossing record, Py_ssize_t k, Py_ssize_t d
) noexcept nogil:
    """Weigh the belief by exp(-(Y, 1)' form (Y, 1))."""
    cdef vec* p = belief.variance
    cdef vec* z = belief.scratch
    cdef vec* inverse = z + k * k
    cdef vec* half_slope = inverse + k * k
    cdef vec shift
    cdef Py_ssize_t w = k + 1, i, j
    for i in range(k):
        half_slope[i] = inner(form + i * w, 1, belief.mean, 1, k) + form[i * w + k]
        for j in range(k):
            z[i * k + j] = 2.0 * inner(form + i * w, 1, p + j, d, k) + <double>(i == j)
    include_factor(total, invert(z, inverse, k))
    total.rest -= quadratic(form, belief.mean, k)
    for i in range(k):
        record.pull[i] = 2.0 * inner(inverse + i * k, 1, half_slope, 1, k)
        for j in range(k):
            record.bend[i * k + j] = 2.0 * inner(inverse + i * k, 1, form + j, w, k)
    for i in range(d):
        shift = inner(p + i * d, 1, record.pull, 1, k)
        belief.mean[i] -= shift
        if i < k:
            total.rest += shift * half_slope[i]
            record.mean[i] = belief.mean[i]
        for j in range(k):
            record.variance[i * k + j] = inner(p + i * d, 1, inverse + j, k, k)
            record.shrink[i * k + j] = <double>(i == j) - inner(p + i * d, 1, record.bend + j, k, k)
    for i in range(k, d):
        for j in range(k, i + 1):
            set_pair(p, i, j, d, p[i * d + j] + inner(record.shrink + i * k, 1, p + j, d, k))
    for i in range(d):
        for j in range(min(i + 1, k)):
            set_pair(p, i, j, d, record.variance[i * k + j])


cdef inline void move(
    const vec* v, const vec* q, Belief belief, Crossing record, Py_ssize_t k, Py_ssize_t d
) noexcept nogil:
    """Y becomes, and the signals gain, v (Y, 1) plus noise of variance q."""
    cdef vec* p = belief.variance
    cdef vec* vp = belief.scratch
    cdef vec value
    cdef Py_ssize_t w = k + 1, i, j
    for i in range(d):
        value = inner(v + i * w, 1, record.mean, 1, k) + v[i * w + k]
        belief.mean[i] = value + belief.mean[i] if i >= k else value
        for j in range(d):
            value = inner(v + i * w, 1, p + j, d, k)
            vp[i * d + j] = value + p[i * d + j] if i >= k else value
        copy(record.moved + i * k, vp + i * d, k)
    for i in range(d):
        for j in range(i + 1):
            value = inner(vp + i * d, 1, v + j * w, 1, k) + q[i * d + j]
            set_pair(p, i, j, d, value + vp[i * d + j] if j >= k else value)


cdef inline void pull_back(
    const vec* by_y, Py_ssize_t stride, Belief bar, Py_ssize_t k, Py_ssize_t d
) noexcept nogil:
    """Through a linear map whose first k columns are `by_y` and whose others are the identity's."""
    cdef vec* bent = bar.scratch
    cdef vec* slope = bent + d * k
    cdef Py_ssize_t i, j
    for j in range(k):
        slope[j] = inner(by_y + j, stride, bar.mean, 1, d)
        for i in range(d):
            bent[i * k + j] = inner(bar.variance + i * d, 1, by_y + j, stride, d)
    copy(bar.mean, slope, k)
    for j in range(k):
        for i in range(j, k):
            set_pair(bar.variance, i, j, d, inner(by_y + i, stride, bent + j, k, d))
        for i in range(k, d):
            set_pair(bar.variance, i, j, d, bent[i * k + j])


cdef inline void cross_adjoint(
    const vec* v, Crossing record, Belief bar, vec* span_bar, vec* held_bar, vec held_for,
    Py_ssize_t k, Py_ssize_t d,
) noexcept nogil:
    """Undo `move` and `survive`. Part of v was `held_for` times the held drift."""
    cdef vec* q_bar = span_bar + noise_at(k, d)
    cdef vec* form_bar = span_bar + hazard_at(k, d)
    cdef vec* smoothed = bar.scratch + 2 * d * d - k
    cdef vec* bent = bar.scratch
    cdef vec value
    cdef Py_ssize_t w = k + 1, i, j
    for j in range(k):
        smoothed[j] = record.mean[j] + inner(record.moved + j, k, bar.mean, 1, d)
    for i in range(d):
        span_bar[i * w + k] += bar.mean[i]
        for j in range(k):
            value = bar.mean[i] * smoothed[j]
            value -= inner(bar.variance + i * d, 1, record.moved + j, k, d)
            span_bar[i * w + j] += value
            if i >= k:
                held_bar[(i - k) * k + j] += held_for * value
        for j in range(d):
            q_bar[i * d + j] += 0.5 * (bar.mean[i] * bar.mean[j] - bar.variance[i * d + j])
    pull_back(v, w, bar, k, d)

    # The form's adjoint is minus the second moment of (Y, 1), given all the data.
    form_bar[k * w + k] -= 1.0
    for j in range(k):
        for i in range(d):
            bent[i] = inner(bar.variance + i * d, 1, record.variance + j, k, d)
        for i in range(k):
            value = record.variance[i * k + j] - inner(record.variance + i, k, bent, 1, d)
            form_bar[i * w + j] -= value + smoothed[i] * smoothed[j]
        form_bar[j * w + k] -= smoothed[j]
        form_bar[k * w + j] -= smoothed[j]
    pull_back(record.shrink, k, bar, k, d)
    for i in range(k):
        bar.mean[i] -= record.pull[i]
        for j in range(k):
            bar.variance[i * d + j] += record.bend[i * k + j]


cdef inline void forget(Belief belief, Py_ssize_t z, mask where, Py_ssize_t d) noexcept nogil:
    cdef Py_ssize_t i
    belief.mean[z] = select(where, 0.0, belief.mean[z])
    for i in range(d):
        set_pair(belief.variance, i, z, d, select(where, 0.0, belief.variance[i * d + z]))


cdef inline void read_signal(
    vec x, vec* last, Py_ssize_t z, Belief belief, Total* total, vec* record, Py_ssize_t d
) noexcept nogil:
    """Condition on variable z being x - last. A first or repeated reading tells nothing."""
    cdef vec* p = belief.variance
    cdef vec* column = belief.scratch
    cdef vec spread = p[z * d + z]
    cdef mask is_read = is_number(x)
    cdef mask tells = is_read & is_number(last[0]) & ~less_equal(absolute(spread), 0.0)
    cdef vec innovation = select(tells, (x - last[0]) - belief.mean[z], 0.0)
    cdef vec precision = select(tells, select(less(0.0, spread), reciprocal(spread), NAN), 0.0)
    cdef Py_ssize_t i, j
    include_factor(total, select(tells, TWO_PI * spread, 1.0))
    total.rest -= 0.5 * precision * innovation * innovation
    copy(column, p + z * d, d)
    for i in range(d):
        record[i] = column[i] * precision
        belief.mean[i] += record[i] * innovation
        for j in range(i):
            set_pair(p, i, j, d, p[i * d + j] - record[i] * column[j])
        p[i * d + i] = at_least(p[i * d + i] - record[i] * column[i], 0.0)
    record[d] = innovation * precision
    record[d + 1] = precision
    record[d + 2] = select(is_read, 1.0, 0.0)
    forget(belief, z, is_read, d)
    last[0] = select(is_read, x, last[0])


cdef inline void read_signal_adjoint(
    const vec* record, Py_ssize_t z, Belief bar, Py_ssize_t d
) noexcept nogil:
    cdef vec* bent = bar.scratch
    cdef Py_ssize_t i
    forget(bar, z, less(0.0, record[d + 2]), d)
    bar.mean[z] += record[d] - inner(record, 1, bar.mean, 1, d)
    for i in range(d):
        bent[i] = inner(bar.variance + i * d, 1, record, 1, d)
    for i in range(d):
        set_pair(bar.variance, i, z, d, bar.variance[i * d + z] - bent[i])
    bar.variance[z * d + z] += inner(record, 1, bent, 1, d) - bent[z] + record[d + 1]


cdef inline void death_adjoint(
    const vec* form, vec per_hazard, Belief belief, Belief bar, vec* form_bar,
    Py_ssize_t k, Py_ssize_t d,
) noexcept nogil:
    """Start `bar`, which is zero, from log hazard; `per_hazard` is 0 for the censored."""
    cdef Py_ssize_t w = k + 1, i, j
    cdef const vec* m = belief.mean
    form_bar[k * w + k] += per_hazard
    for i in range(k):
        bar.mean[i] = 2.0 * per_hazard * (inner(form + i * w, 1, m, 1, k) + form[i * w + k])
        form_bar[i * w + k] += per_hazard * m[i]
        form_bar[k * w + i] += per_hazard * m[i]
    for i in range(k):
        for j in range(k):
            bar.variance[i * d + j] = bar.mean[i] * bar.mean[j] - 2.0 * per_hazard * form[i * w + j]
            form_bar[i * w + j] += per_hazard * (belief.variance[i * d + j] + m[i] * m[j])
