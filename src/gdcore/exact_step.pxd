# Survivors' moments and cumulative hazard over a span t, in closed form, and
# the adjoint. docs/diffusion.md states the same formulas with the same symbols.

from gdcore.diffusion cimport Coefficients, State
from gdcore.simd cimport (
    absolute, any_lane, at_least, at_most, less, mask, reciprocal, select, splat, sqrt, vec,
)
from gdcore.vector_math cimport exp, log


cdef struct Flow:
    # What all of an individual's spans share.
    vec excess  # kappa^2 - a1^2
    vec kappa2
    vec kappa
    vec inverse_kappa
    vec up    # kappa + a1
    vec down  # kappa - a1
    vec repeller  # if a1 > 0, about the level -a0 / a1 that Y flees; else 0


cdef struct Basis:
    # Functions of kappa and t, all times `one`: 1 if kappa t < 1, else exp(-kappa t).
    # c is cosh(kappa t).
    vec one
    vec s    # sinh(kappa t) / kappa
    vec c2   # (c - 1) / kappa^2
    vec f    # (t c - s) / kappa^2
    vec g    # (t s - 2 c2) / kappa^2
    vec f2   # (t^2 s - 3 f) / kappa^2
    vec g2   # (t f - 4 g) / kappa^2
    # Differences that cancel when kappa is near |a1|, and so have forms of their own.
    vec d    # c - a1 s
    vec d1   # s - a1 c2
    vec d2   # the integral of d1
    vec d3   # f - a1 g
    vec u    # c + a1 s
    vec log_scale  # a1 t - log(one)


cdef struct Span:
    # One step, and all that its adjoint needs.
    Basis basis
    State start
    State end
    vec t
    vec centre
    vec centred_mean  # end.m - centre
    vec inverse_z
    vec quadratic
    vec cumulative_hazard


cdef inline Flow flow_of(const Coefficients* k) noexcept nogil:
    cdef Flow flow
    flow.excess = 2.0 * k.b2 * k.mu2
    flow.kappa2 = k.a1 * k.a1 + flow.excess
    flow.kappa = sqrt(flow.kappa2)
    flow.inverse_kappa = reciprocal(at_least(flow.kappa, 1e-150))
    cdef vec larger = flow.kappa + absolute(k.a1)
    cdef vec smaller = flow.excess / at_least(larger, 1e-150)
    flow.up = select(less(k.a1, 0.0), smaller, larger)
    flow.down = select(less(k.a1, 0.0), larger, smaller)
    flow.repeller = -k.a0 * (at_least(k.a1, 0.0) * flow.inverse_kappa) * flow.inverse_kappa
    return flow


cdef inline Coefficients recentred(
    const Coefficients* k, const Flow* flow, vec centre
) noexcept nogil:
    """The same model, for Y - centre, where the centre is 0 or the repeller."""
    cdef Coefficients moved = k[0]
    # a0 + a1 centre, without the rounding error that Y's growth would amplify.
    cdef vec rest = k.a0 * (flow.excess * flow.inverse_kappa) * flow.inverse_kappa
    moved.a0 = select(less(0.0, absolute(centre)), rest, k.a0)
    moved.mu0 = k.mu0 + (k.mu1 + k.mu2 * centre) * centre
    moved.mu1 = k.mu1 + 2.0 * k.mu2 * centre
    return moved


cdef inline void series_basis(
    const Coefficients* k, const Flow* flow, vec t, Basis* basis
) noexcept nogil:
    """For kappa t < 1, from e_n = sum over j of z^j / (n + 2j)!, z = (kappa t)^2."""
    cdef vec t2 = t * t
    cdef vec z = at_most(flow.kappa2 * t2, 1.0)
    cdef vec e5 = z * (1.0 / 121645100408832000.0) + 1.0 / 355687428096000.0
    cdef vec e6 = z * (1.0 / 6402373705728000.0) + 1.0 / 20922789888000.0
    e5 = (e5 * z + 1.0 / 1307674368000.0) * z + 1.0 / 6227020800.0
    e6 = (e6 * z + 1.0 / 87178291200.0) * z + 1.0 / 479001600.0
    e5 = (e5 * z + 1.0 / 39916800.0) * z + 1.0 / 362880.0
    e6 = (e6 * z + 1.0 / 3628800.0) * z + 1.0 / 40320.0
    e5 = (e5 * z + 1.0 / 5040.0) * z + 1.0 / 120.0
    e6 = e6 * z + 1.0 / 720.0
    cdef vec e4 = e6 * z + 1.0 / 24.0
    cdef vec e3 = e5 * z + 1.0 / 6.0
    cdef vec e2 = e4 * z + 0.5
    cdef vec t4 = t2 * t2
    cdef vec c = 1.0 + z * e2
    basis.one = splat(1.0)
    basis.s = t * (1.0 + z * e3)
    basis.c2 = t2 * e2
    basis.f = t2 * t * (e2 - e3)
    basis.g = t4 * (e3 - 2.0 * e4)
    basis.f2 = t4 * t * (e3 - 3.0 * (e4 - e5))
    basis.g2 = t4 * t2 * (e4 - 5.0 * e5 + 8.0 * e6)
    basis.d = c - k.a1 * basis.s
    basis.d1 = basis.s - k.a1 * basis.c2
    basis.d2 = basis.c2 - k.a1 * t2 * t * e3
    basis.d3 = basis.f - k.a1 * basis.g
    basis.u = c + k.a1 * basis.s
    basis.log_scale = k.a1 * t


cdef inline void scaled_basis(
    const Coefficients* k, const Flow* flow, vec t, mask lanes, Basis* basis
) noexcept nogil:
    """For kappa t >= 1, in `lanes`. Nothing here grows exponentially, however long t is."""
    cdef vec e = exp(-flow.kappa * t)
    cdef vec e2 = e * e
    cdef vec per_kappa2 = flow.inverse_kappa * flow.inverse_kappa
    cdef vec c = 0.5 + 0.5 * e2
    cdef vec s = (0.5 - 0.5 * e2) * flow.inverse_kappa
    cdef vec rise = (1.0 - e) * flow.inverse_kappa
    cdef vec c2 = 0.5 * rise * rise
    cdef vec f = (t * c - s) * per_kappa2
    cdef vec g = (t * s - 2.0 * c2) * per_kappa2
    cdef vec d = e2 + flow.down * s
    cdef vec d2 = e * (t - rise) * flow.inverse_kappa + flow.down * (s - t * e) * per_kappa2
    basis.one = select(lanes, e, basis.one)
    basis.s = select(lanes, s, basis.s)
    basis.c2 = select(lanes, c2, basis.c2)
    basis.f = select(lanes, f, basis.f)
    basis.g = select(lanes, g, basis.g)
    basis.f2 = select(lanes, (t * t * s - 3.0 * f) * per_kappa2, basis.f2)
    basis.g2 = select(lanes, (t * f - 4.0 * g) * per_kappa2, basis.g2)
    basis.d = select(lanes, d, basis.d)
    basis.d1 = select(lanes, e * rise + flow.down * c2, basis.d1)
    basis.d2 = select(lanes, d2, basis.d2)
    basis.d3 = select(lanes, (t * d - s + 2.0 * k.a1 * c2) * per_kappa2, basis.d3)
    basis.u = select(lanes, e2 + flow.up * s, basis.u)
    basis.log_scale = select(lanes, flow.up * t, basis.log_scale)


cdef inline void advance(
    const Coefficients* model, const Flow* flow, State start, vec t, Span* span
) noexcept nogil:
    """Fill `span`. A span of zero changes nothing; a hazard that overflows gives NaN."""
    cdef Basis b
    cdef mask is_long = ~less(flow.kappa * t, 1.0)
    series_basis(model, flow, t, &b)
    if any_lane(is_long):
        scaled_basis(model, flow, t, is_long, &b)

    # Measured from anywhere else, a Y that starts near the repeller loses all its digits.
    cdef vec centre = select(is_long, flow.repeller, 0.0)
    cdef Coefficients k = recentred(model, flow, centre)
    cdef vec w = k.b2 * k.mu1 * k.mu1 + 2.0 * k.a0 * (k.a1 * k.mu1 - k.mu2 * k.a0)
    cdef vec m = start.m - centre
    cdef vec gamma = start.gamma
    cdef vec pull = 2.0 * k.mu2 * gamma
    cdef vec z = b.d + pull * b.s
    cdef vec inverse_z = reciprocal(z)
    span.centred_mean = inverse_z * (
        b.one * m + k.a0 * b.d1 - gamma * k.mu1 * (b.s + k.a1 * b.c2)
        + b.c2 * (pull * k.a0 - k.b2 * k.mu1)
    )
    span.end.m = centre + span.centred_mean
    span.end.gamma = inverse_z * (b.u * gamma + k.b2 * b.s)
    span.quadratic = inverse_z * (
        (k.mu2 * b.s * m + k.mu1 * b.d1 + 2.0 * k.mu2 * k.a0 * b.c2) * m
        + b.c2 * k.mu1 * (k.a0 - gamma * k.mu1)
        - 0.5 * w * (b.d3 + pull * b.g)
    )
    cdef vec through_y = 0.5 * (log(z) + b.log_scale) + span.quadratic
    span.cumulative_hazard = at_least(k.mu0 * t + select(less(0.0, k.mu2), through_y, 0.0), 0.0)
    span.basis = b
    span.start = start
    span.t = t
    span.centre = centre
    span.inverse_z = inverse_z


cdef inline void advance_adjoint(
    const Coefficients* model, const Flow* flow, const Span* span, double hazard_bar,
    State* state_bar, Coefficients* k_bar,
) noexcept nogil:
    """Carry `state_bar` from the span's end to its start, and add to `k_bar`.

    `one` cancels between each numerator and z, and no result depends on the centre,
    so both count as constants.
    """
    cdef const Basis* b = &span.basis
    cdef Coefficients k = recentred(model, flow, span.centre)
    cdef vec w_by_a0 = k.a1 * k.mu1 - 2.0 * k.mu2 * k.a0  # these two are half derivatives
    cdef vec w_by_mu1 = k.a1 * k.a0 + k.b2 * k.mu1
    cdef vec w = k.a0 * w_by_a0 + k.mu1 * w_by_mu1
    cdef vec m = span.start.m - span.centre
    cdef vec gamma = span.start.gamma
    cdef vec t = span.t
    cdef vec pull = 2.0 * k.mu2 * gamma
    cdef vec j = pull - k.a1
    cdef vec u1 = b.s + k.a1 * b.c2

    # The three numerators over z, and z itself.
    cdef vec mean_bar = state_bar.m * span.inverse_z
    cdef vec variance_bar = state_bar.gamma * span.inverse_z
    cdef vec quadratic_bar = hazard_bar * span.inverse_z
    cdef vec z_bar = (
        quadratic_bar * (0.5 - span.quadratic)
        - mean_bar * span.centred_mean - variance_bar * span.end.gamma
    )

    cdef vec d1_bar = mean_bar * k.a0 + quadratic_bar * k.mu1 * m
    cdef vec u_bar = variance_bar * gamma
    cdef vec u1_bar = -mean_bar * gamma * k.mu1
    cdef vec s_bar = z_bar * pull + u1_bar + variance_bar * k.b2 + quadratic_bar * k.mu2 * m * m
    cdef vec c2_bar = (
        mean_bar * (pull * k.a0 - k.b2 * k.mu1) + u1_bar * k.a1
        + quadratic_bar * (2.0 * k.mu2 * k.a0 * m + k.mu1 * (k.a0 - gamma * k.mu1))
    )
    cdef vec f_bar = -0.5 * quadratic_bar * w
    cdef vec w_bar = -0.5 * quadratic_bar * (b.d3 + pull * b.g)
    cdef vec pull_bar = z_bar * b.s + mean_bar * b.c2 * k.a0 + f_bar * b.g

    # By kappa^2, the derivatives of c, s, c2, f, g are half of t s, f, g, f2, g2.
    cdef vec through_basis = s_bar * b.f + c2_bar * b.g + f_bar * (b.f2 + j * b.g2)
    cdef vec twice_kappa2_bar = through_basis + (
        z_bar * (t * b.s - k.a1 * b.f) + d1_bar * b.d3
        + u_bar * (t * b.s + k.a1 * b.f)
    )
    # By a1, those of d, d1 and u cancel like the functions themselves, unless written so.
    cdef vec through_differences = (
        z_bar * (flow.excess * b.f - t * b.d) + d1_bar * (flow.excess * b.g + b.d2 - t * b.d1)
        + u_bar * (t * b.u - flow.excess * b.f)
    )

    cdef vec a0_bar = (
        mean_bar * (b.d1 + b.c2 * pull) + quadratic_bar * b.c2 * (2.0 * k.mu2 * m + k.mu1)
        + 2.0 * w_bar * w_by_a0
    )
    k_bar.a0 += a0_bar
    k_bar.a1 += span.centre * a0_bar + (
        k.a1 * through_basis + through_differences + u1_bar * b.c2 - f_bar * b.g
        + 2.0 * w_bar * k.a0 * k.mu1 + 0.5 * hazard_bar * t
    )
    k_bar.b2 += (
        k.mu2 * twice_kappa2_bar + variance_bar * b.s + k.mu1 * (w_bar * k.mu1 - mean_bar * b.c2)
    )
    cdef vec mu0_bar = hazard_bar * t
    cdef vec mu1_bar = (
        quadratic_bar * (b.d1 * m + b.c2 * (k.a0 - 2.0 * gamma * k.mu1))
        - mean_bar * (gamma * u1 + b.c2 * k.b2) + 2.0 * w_bar * w_by_mu1
    )
    k_bar.mu0 += mu0_bar
    k_bar.mu1 += span.centre * mu0_bar + mu1_bar
    k_bar.mu2 += span.centre * (span.centre * mu0_bar + 2.0 * mu1_bar) + (
        k.b2 * twice_kappa2_bar + 2.0 * (gamma * pull_bar - w_bar * k.a0 * k.a0)
        + quadratic_bar * (b.s * m + 2.0 * k.a0 * b.c2) * m
    )
    state_bar.m = (
        mean_bar * b.one + quadratic_bar * (2.0 * k.mu2 * (b.s * m + k.a0 * b.c2) + k.mu1 * b.d1)
    )
    state_bar.gamma = (
        2.0 * k.mu2 * pull_bar + variance_bar * b.u
        - k.mu1 * (mean_bar * u1 + quadratic_bar * b.c2 * k.mu1)
    )
