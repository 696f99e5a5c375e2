# Stepping many people to their exits. A thread keeps a pool of the living that fits the
# L1 cache and refills it as they leave, so the lanes stay full.
#
# Each stream gives an exponential, then a pair of normals for the start, then a pair
# for every two steps.

from libc.stdint cimport int64_t
from libc.string cimport memset

from gdcore.columns cimport gather
from gdcore.draws cimport Draw, draw_words, finish_normals
from gdcore.euler_chain cimport Chain, hazard
from gdcore.itinerary cimport People
from gdcore.simd cimport (
    LANES, MAX_LANES, as_vec, compress, count, counting_from, less, less_equal, load, mask,
    select, splat, sqrt, store, vec, vectors,
)
from gdcore.streams cimport Stream, open_stream


cdef enum:
    # The pool holds this many vectors of people.
    POOL_VECTORS = 24
    ROOM = (POOL_VECTORS + 1) * MAX_LANES
    # Pairs of steps between two compactions.
    PAIRS = 3
    # The most people in one call of `step_to_exits`.
    BATCH = 16384


cdef struct Pool:
    Draw draws[PAIRS * POOL_VECTORS]
    double y[ROOM]
    double budget[ROOM]      # the exponential still unspent, over (risk * step)
    double ticket[ROOM]      # BATCH * (steps left until censoring) + place in the batch
    double stream_low[ROOM]
    double stream_high[ROOM]
    double gone[ROOM]        # the tickets of those who just left


cdef inline void admit(
    const Chain* chain, const People* people, double origin, Py_ssize_t first,
    Py_ssize_t place, Py_ssize_t n_new, Pool* pool, Py_ssize_t start,
) noexcept nogil:
    """Put `n_new` people, from `first` on and at `place` in the batch, in the pool at `start`."""
    cdef Stream stream
    cdef vec y, entry, opening, exposure, steps
    cdef Py_ssize_t i, at
    for i in range(vectors(n_new)):
        at = i * LANES
        stream = open_stream(people.key, counting_from(first + at))
        store(pool.stream_low + start + at, as_vec(stream.low))
        store(pool.stream_high + start + at, as_vec(stream.high))
    draw_words(pool.draws, pool.stream_low + start, pool.stream_high + start, vectors(n_new), 2)
    for i in range(vectors(n_new)):
        finish_normals(&pool.draws[2 * i + 1], 0.0, 1.0)
    for i in range(vectors(n_new)):
        at = i * LANES
        y = gather(&people.mean, first + at)
        y += sqrt(gather(&people.variance, first + at)) * pool.draws[2 * i + 1].word
        entry = gather(&people.entry, first + at)
        # Whoever enters after the origin has already survived the hazard at entry.
        opening = select(less(origin, entry), 0.0, hazard(chain, y))
        exposure = chain.step * gather(&people.risk, first + at)
        store(pool.y + start + at, y)
        store(pool.budget + start + at, pool.draws[2 * i].radius / exposure - opening)
        steps = gather(&people.end, first + at) - entry
        store(pool.ticket + start + at, <double>BATCH * steps + counting_from(place + at))


cdef inline void take_step(
    const Chain* chain, vec push, int n_taken, vec* y, vec* budget, vec* ticket
) noexcept nogil:
    """The constant part of the hazard is left for the caller to take from `budget`."""
    y[0] = chain.decay * y[0] + push
    budget[0] -= y[0] * (chain.mu1 + chain.mu2 * y[0])
    cdef mask survives = less_equal(n_taken * chain.mu0, budget[0])
    ticket[0] = select(survives, ticket[0] - <double>BATCH, ticket[0])


cdef inline Py_ssize_t step_pool(Chain chain, Pool* pool, Py_ssize_t size) noexcept nogil:
    """Step everyone, keep the living at the front and return how many they are."""
    cdef Py_ssize_t kept = 0
    cdef Py_ssize_t i, at
    cdef int j
    cdef vec y, budget, ticket
    cdef mask stays
    # With no steps left, the last vector's spare lanes leave at once, after the real people.
    store(pool.ticket + size, splat(0.0))
    draw_words(pool.draws, pool.stream_low, pool.stream_high, vectors(size), PAIRS)
    for i in range(vectors(size) * PAIRS):
        finish_normals(&pool.draws[i], chain.drift, chain.shock)
    for i in range(vectors(size)):
        at = i * LANES
        y = load(pool.y + at)
        budget = load(pool.budget + at)
        ticket = load(pool.ticket + at)
        for j in range(PAIRS):
            take_step(&chain, pool.draws[i * PAIRS + j].word, 2 * j + 1, &y, &budget, &ticket)
            take_step(&chain, pool.draws[i * PAIRS + j].k, 2 * j + 2, &y, &budget, &ticket)
        budget -= 2 * PAIRS * chain.mu0
        stays = less_equal(0.0, budget) & less_equal(<double>BATCH, ticket)
        compress(pool.gone + at - kept, ticket, ~stays)
        compress(pool.y + kept, y, stays)
        compress(pool.budget + kept, budget, stays)
        compress(pool.ticket + kept, ticket, stays)
        compress(pool.stream_low + kept, load(pool.stream_low + at), stays)
        compress(pool.stream_high + kept, load(pool.stream_high + at), stays)
        kept += count(stays)
    return kept


cdef inline void step_to_exits(
    const Chain* chain, const People* people, double origin, Py_ssize_t first, Py_ssize_t n,
    double* tickets,
) noexcept nogil:
    """Step the `n` people from `first` on, and leave each one's ticket as it was at exit.

    A person dies at the first step where their summed hazard exceeds their exponential.
    That step is not taken off the ticket, so a death leaves at least one on it.
    """
    cdef Pool pool
    cdef Py_ssize_t admitted = 0
    cdef Py_ssize_t size = 0
    cdef Py_ssize_t n_new, kept, i
    memset(&pool, 0, sizeof(Pool))
    while admitted < n or size > 0:
        if admitted < n and size <= POOL_VECTORS * LANES // 2:
            n_new = min((POOL_VECTORS - vectors(size)) * LANES, n - admitted)
            admit(chain, people, origin, first + admitted, admitted, n_new, &pool, size)
            size += n_new
            admitted += n_new
        kept = step_pool(chain[0], &pool, size)
        for i in range(size - kept):
            tickets[<int64_t>pool.gone[i] & (BATCH - 1)] = pool.gone[i]
        size = kept
