# The two integrals over earlier exits that give the density and survival at one time t.
#
# With z = G / sqrt(t) and phi the normal density, the exit density is q phi(z) / t^1.5, and those
# who have left but would be above zero now are j phi(z). Neither q nor j underflows in the tails.
# Earlier times are s = t exp(-w^2), in which the integrands have no singularity.

from libc cimport math
from libc.string cimport memset

from gdcore.exit_boundary cimport Boundary, Earlier, Point, earlier
from gdcore.simd cimport (
    LANES, absolute, any_lane, at_least, at_most, lane_max, lane_sum, less, load,
    reciprocal, select, splat, sqrt, store, vec,
)
from gdcore.special cimport mills
from gdcore.vector_math cimport exp


cdef extern from *:
    const double ROOT_TWO_PI "2.5066282746310002"


cdef enum:
    NODES = 16  # of a Gauss rule, and of a panel's Chebyshev series
    DEEPEST = 60


cdef struct Rule:
    double node[NODES]      # on [0, 1]
    double weight[NODES]
    double last[2][NODES]   # give the last two Legendre coefficients


cdef struct Panel:
    double low              # in log time
    double high
    double nearest          # the least z^2 in it
    double least_health
    Py_ssize_t piece
    double q[NODES]
    double log_j[NODES]


cdef struct Sums:
    # From solved panels; then, from the open one, the factor on each coefficient of its q.
    double density
    double above
    double by_density[NODES]
    double by_above[NODES]


cdef struct Node:
    vec weight
    vec gap    # from a bridge's mean to the boundary at s, in the bridge's standard deviations
    vec rise   # of the boundary since s, in the noise's standard deviations
    vec bend   # its chord's slope less its tangent's, over the root of the lag
    vec z      # at s


cdef struct Part:
    # Weighted integrands, without q, at the nodes of one range of w.
    double place[NODES]
    double density[NODES]
    double above[NODES]
    double q[NODES]


cdef inline vec chebyshev(const double* series, vec x) noexcept nogil:
    cdef vec twice = 2.0 * x
    cdef vec later = splat(0.0)
    cdef vec now = splat(0.0)
    cdef int k
    for k in range(NODES - 1, 0, -1):
        now, later = twice * now + (series[k] - later), now
    return x * now + (series[0] - later)


cdef inline void widen(vec* low, vec* high, vec value) noexcept nogil:
    low[0] = select(less(value, low[0]), value, low[0])
    high[0] = select(less(high[0], value), value, high[0])


cdef inline bint may_hide_peak(vec low, vec high) noexcept nogil:
    """Whether a normal density of values in this range could peak between the nodes."""
    cdef double least = -lane_max(-low)
    cdef double most = lane_max(high)
    return most - least > 12 and max(least, -most) - 0.05 * (most - least) < 8


cdef inline void place_nodes(
    const Rule* rule, const Boundary* mean, const Point* now, const Panel* panel, double start,
    double stop, Node* nodes, Part* part,
) noexcept nogil:
    # Several short loops, because a processor overlaps their iterations but not a long one's.
    cdef double per_root = 1 / now.root
    cdef double z = now.health * per_root
    cdef double per_half = 2 / (panel.high - panel.low)
    cdef double own_place = (now.log_time - panel.low) * per_half - 1
    cdef Earlier then[NODES]
    cdef vec w, drop, health, inverse, per_root_rest, gap
    cdef int i
    for i in range(NODES // LANES):
        w = start + (stop - start) * load(rule.node + i * LANES)
        then[i] = earlier(mean, now, panel.piece, w * w)
        nodes[i].weight = load(rule.weight + i * LANES) * w * (2 * (stop - start) / ROOT_TWO_PI)
        store(part.place + i * LANES, own_place - w * w * per_half)
    for i in range(NODES // LANES):
        drop, health = then[i].drop * per_root, then[i].health * per_root
        inverse = reciprocal(sqrt(at_least(then[i].ratio, 1e-300)))
        per_root_rest = reciprocal(sqrt(then[i].rest))
        gap = select(less(then[i].rest, 0.5), z * then[i].rest + drop, health - z * then[i].ratio)
        nodes[i].gap, nodes[i].rise = gap * inverse * per_root_rest, -drop * per_root_rest
        nodes[i].bend = (nodes[i].rise * per_root_rest - now.slope * now.root) * per_root_rest
        nodes[i].z = health * inverse
        nodes[i].weight *= inverse


cdef inline bint sample(
    const Rule* rule, const Boundary* mean, const Point* now, const Panel* panel, double shift,
    double start, double stop, Part* part,
) noexcept nogil:
    """Fill `part`, with j over exp(shift). Return whether the nodes are too far apart."""
    cdef double z = now.health / now.root
    cdef double scale = math.exp(-shift) if shift > 0 else 1.0
    cdef Node nodes[NODES]
    cdef vec normal[NODES]
    cdef vec tail[NODES]
    cdef vec low = splat(math.INFINITY), high = splat(-math.INFINITY), whole
    cdef bint has_risen = False, is_sparse
    cdef int i
    place_nodes(rule, mean, now, panel, start, stop, nodes, part)
    for i in range(NODES // LANES):
        normal[i] = nodes[i].weight * exp(-0.5 * nodes[i].gap * nodes[i].gap)
    for i in range(NODES // LANES):
        tail[i] = mills(absolute(nodes[i].rise))
    for i in range(NODES // LANES):
        store(part.density + i * LANES, normal[i] * nodes[i].bend)
        store(part.above + i * LANES, normal[i] * tail[i] * (scale / now.root))
        has_risen |= any_lane(less(0.0, nodes[i].rise))
        widen(&low, &high, nodes[i].gap)
    is_sparse = may_hide_peak(low, high)
    if not has_risen:
        return is_sparse
    low, high = splat(math.INFINITY), splat(-math.INFINITY)
    for i in range(NODES // LANES):
        whole = exp(at_most(0.5 * (z - nodes[i].z) * (z + nodes[i].z) - shift, 600.0))
        whole *= nodes[i].weight * (ROOT_TWO_PI / now.root)
        tail[i] = load(part.above + i * LANES)
        store(part.above + i * LANES, select(less(0.0, nodes[i].rise), whole - tail[i], tail[i]))
        widen(&low, &high, nodes[i].z)
    return is_sparse or may_hide_peak(low, high)


cdef inline bint is_rough(
    const Rule* rule, const double* values, const double* q, double scale, double* total
) noexcept nogil:
    """Gauss's error is about the square of the last Legendre coefficients, over the first."""
    cdef vec term, signed = splat(0.0), size = signed, even = signed, odd = signed
    cdef int i
    for i in range(NODES // LANES):
        term = load(values + i * LANES) * load(q + i * LANES)
        signed += term
        size += absolute(term)
        even += term * load(rule.last[0] + i * LANES)
        odd += term * load(rule.last[1] + i * LANES)
    total[0] = lane_sum(signed)
    cdef double whole = lane_sum(size)
    cdef double last = math.fabs(lane_sum(even)) + math.fabs(lane_sum(odd))
    return whole > 1e-13 * scale and last > 1e-5 * math.sqrt(whole) * math.sqrt(scale + whole)


cdef inline void add_moments(const Part* part, Sums* sums) noexcept nogil:
    cdef vec density[NODES]
    cdef vec above[NODES]
    cdef vec twice, now, before, of_density, of_above
    cdef int i, k
    for k in range(NODES):
        density[k] = above[k] = splat(0.0)
    for i in range(NODES // LANES):
        before, now = load(part.place + i * LANES), splat(1.0)
        twice = 2.0 * before
        of_density, of_above = load(part.density + i * LANES), load(part.above + i * LANES)
        for k in range(NODES):
            density[k] += of_density * now
            above[k] += of_above * now
            now, before = twice * now - before, now
    for k in range(NODES):
        sums.by_density[k] += lane_sum(density[k])
        sums.by_above[k] += lane_sum(above[k])


cdef inline bint is_out_of_reach(const Panel* panel, const Point* now, double z) noexcept nogil:
    """The squared gap is z^2 then, plus the squared drop over the lag, less z^2 now."""
    cdef double drop = max(panel.least_health - now.health, 0.0)
    cdef double lag = -now.time * math.expm1(panel.low - now.log_time)
    return panel.nearest + drop * drop / lag > (1 + 1e-9) * z * z + 90


cdef inline void integrate(
    const Rule* rule, const Boundary* mean, const Point* now, const Panel* panels,
    Py_ssize_t open_panel, double shift, Sums* sums,
) noexcept nogil:
    """Integrate back from a point in the open panel, halving ranges of w until they are smooth."""
    cdef double z = now.health / now.root
    cdef double size = math.fabs(now.health) + now.time * math.fabs(now.slope) + 1
    # Until about here, a bridge is still within reach of the boundary.
    cdef double near = 5 / math.fabs(z - now.slope * now.root)
    cdef double stops[DEEPEST]
    cdef double start, end, density, above, all_above = 0
    cdef const Panel* panel
    cdef Part part
    cdef Py_ssize_t index
    cdef int i, depth
    cdef bint halves
    memset(sums, 0, sizeof(Sums))
    for index in range(open_panel, -1, -1):
        panel = panels + index
        if index < open_panel and is_out_of_reach(panel, now, z):
            continue
        start = math.sqrt(max(now.log_time - panel.high, 0.0))
        end = math.sqrt(now.log_time - panel.low)
        depth = -1
        while start < end:
            if depth < 0:
                depth, stops[0] = 0, min(end, max(near, 2.5 * start))
            halves = sample(rule, mean, now, panel, shift, start, stops[depth], &part)
            for i in range(NODES // LANES):
                store(
                    part.q + i * LANES,
                    splat(size) if index == open_panel
                    else chebyshev(panel.q, load(part.place + i * LANES)),
                )
            halves |= is_rough(rule, part.density, part.q, size, &density)
            halves |= is_rough(rule, part.above, part.q, all_above, &above)
            if halves and depth + 1 < DEEPEST and stops[depth] > (1 + 1e-6) * start:
                stops[depth + 1] = (start + stops[depth]) / 2
                depth += 1
                continue
            all_above += math.fabs(above)
            if index == open_panel:
                add_moments(&part, sums)
            else:
                sums.density += density
                sums.above += above
            start = stops[depth]
            depth -= 1
