"""Weighted counts of concordant pairs, by one sweep through time over a Fenwick tree."""

from libc.stdint cimport int64_t

from gdcore.watch cimport Watch, end_watch, goes_on, new_watch


cdef inline void add(double[::1] tree, Py_ssize_t rank, double weight) noexcept nogil:
    rank += 1
    while rank < tree.shape[0]:
        tree[rank] += weight
        rank += rank & -rank


cdef inline double weight_below(const double[::1] tree, Py_ssize_t rank) noexcept nogil:
    cdef double total = 0
    while rank > 0:
        total += tree[rank]
        rank -= rank & -rank
    return total


def count_pairs(
    const int64_t[::1] change_rank, const double[::1] change_weight,
    const int64_t[::1] changes_before, const int64_t[::1] tie_start,
    const int64_t[::1] tie_stop, const double[::1] event_weight, double[::1] tree,
):
    """See concordance.pyi."""
    cdef Py_ssize_t event, change = 0
    cdef double concordant = 0, comparable = 0
    cdef Watch watch = new_watch()
    with nogil:
        for event in range(event_weight.shape[0]):
            while change < changes_before[event] and goes_on(&watch):
                add(tree, change_rank[change], change_weight[change])
                change += 1
            concordant += 0.5 * event_weight[event] * (
                weight_below(tree, tie_start[event]) + weight_below(tree, tie_stop[event])
            )
            comparable += event_weight[event] * weight_below(tree, tree.shape[0] - 1)
    end_watch(&watch)
    return concordant, comparable
