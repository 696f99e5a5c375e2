# A smooth function of a unit exponential, as cubics between 16 nodes in each octave from 2^-20
# to 2^4. A double's leading bits count those nodes, so finding one takes no search.

from gdcore.simd cimport (
    LANES, MAX_LANES, as_bits, as_vec, at_least, at_most, bits, counting_from, load, store, vec,
)
from gdcore.vector_math cimport TWO_TO_52


cdef enum:
    N_NODES = 24 * 16 + MAX_LANES
    FIRST_NODE = (1023 - 20) * 16


cdef struct Octaves:
    double value[N_NODES]
    double slope[N_NODES]


cdef inline vec node_values(Py_ssize_t first) noexcept nogil:
    """Where the nodes from `first` on lie."""
    return as_vec(as_bits(counting_from(FIRST_NODE + first) + TWO_TO_52) << 48)


cdef inline vec interpolate(const Octaves* table, vec x) noexcept nogil:
    """Hermite's cubic; beyond the nodes, the value at the nearer end."""
    cdef double[5][MAX_LANES] lanes
    cdef Py_ssize_t node, lane
    x = at_most(at_least(x, 2.0 ** -20), 16.0)
    cdef bits below = as_bits(x) >> 48
    cdef vec width = as_vec((below + 1ULL) << 48) - as_vec(below << 48)
    cdef vec u = (x - as_vec(below << 48)) / width
    store(lanes[4], as_vec(below | 0x4330000000000000ULL) - (TWO_TO_52 + <double>FIRST_NODE))
    for lane in range(LANES):
        node = <Py_ssize_t>lanes[4][lane]
        lanes[0][lane], lanes[1][lane] = table.value[node], table.value[node + 1]
        lanes[2][lane], lanes[3][lane] = table.slope[node], table.slope[node + 1]
    cdef vec rise = load(lanes[1]) - load(lanes[0])
    cdef vec early = width * load(lanes[2]) - rise
    cdef vec late = width * load(lanes[3]) - rise
    return load(lanes[0]) + u * (rise + (1.0 - u) * (early - u * (early + late)))
