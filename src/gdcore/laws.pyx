"""The mortality laws' formulas over many rows: their values, their inverse and their sums."""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, NAN, exp, fabs, log, sqrt
from libc.stdint cimport uint64_t

from gdcore.columns cimport Column, column, gather, item, scatter
from gdcore.programs cimport (
    Machine, fill, machine_from, output, prepare, read, register, run,
)
from gdcore.simd cimport (
    LANES, MAX_LANES, aligned, counting_from, lane_sum, less, select, splat, vec, vectors,
)
from gdcore.streams cimport Key, Stream, draw_exponential, key_from, open_stream
from gdcore.watch cimport Watch, end_watch, goes_on, new_watch


cdef enum:
    MOST_INPUTS = 8
    # Rows are split into at most this many runs, which are summed in order whatever the threads.
    MOST_RUNS = 64
    LEAST_RUN = 2048
    MOST_ITERATIONS = 200

cdef double LONGEST = 1e300
cdef double SHORTEST = 1e-300

_nodes, _weights = np.polynomial.legendre.leggauss(32)
cdef const double[::1] GAUSS_RULE = np.concatenate([(_nodes + 1) / 2, _weights / 2])


cdef struct Rows:
    Column[MOST_INPUTS] inputs
    Py_ssize_t n_inputs
    Py_ssize_t n
    Py_ssize_t run_length
    Py_ssize_t n_runs
    Watch* watch


cdef Rows rows_from(inputs, Py_ssize_t block, Watch* watch):
    cdef Rows rows
    rows.watch = watch
    rows.n_inputs = len(inputs)
    for j in range(rows.n_inputs):
        rows.inputs[j] = column(inputs[j])
    rows.n = rows.inputs[0].length
    rows.run_length = max((rows.n + MOST_RUNS - 1) // MOST_RUNS, <Py_ssize_t>LEAST_RUN)
    rows.run_length = (rows.run_length + block - 1) // block * block
    rows.n_runs = (rows.n + rows.run_length - 1) // rows.run_length
    return rows


cdef void run_block(const Machine* machine, Py_ssize_t n) noexcept nogil:
    run(machine, n)


cdef void open_run(Machine* machine, double* registers, const Rows* rows) noexcept nogil:
    prepare(machine, registers, min(machine.block, rows.n))


cdef inline Py_ssize_t read_block(
    const Machine* machine, const Rows* rows, Py_ssize_t first
) noexcept nogil:
    cdef Py_ssize_t j, n = min(machine.block, rows.n - first)
    for j in range(rows.n_inputs):
        read(register(machine, j), &rows.inputs[j], first, vectors(n))
    return n


cdef void evaluate_run(
    Machine machine, double* registers, const Rows* rows, Py_ssize_t part, double[:, ::1] results
) noexcept nogil:
    cdef Py_ssize_t i, j, n, first = part * rows.run_length
    open_run(&machine, registers, rows)
    while first < min((part + 1) * rows.run_length, rows.n) and goes_on(rows.watch):
        n = read_block(&machine, rows, first)
        run_block(&machine, n)
        for j in range(results.shape[0]):
            for i in range(vectors(n)):
                scatter(&results[j, first + i * LANES], 1, n - i * LANES, output(&machine, j)[i])
        first += n


def evaluate(
    program, const double[::1] values, inputs, double[:, :, ::1] registers, call,
    double[:, ::1] results,
):
    """See laws.pyi."""
    cdef Machine machine = machine_from(program, values, GAUSS_RULE, call)
    cdef Watch watch = new_watch()
    cdef Rows rows = rows_from(inputs, machine.block, &watch)
    cdef Py_ssize_t part
    cdef int n_threads = min(registers.shape[0], rows.n_runs)
    for part in prange(rows.n_runs, nogil=True, schedule="dynamic", num_threads=n_threads):
        evaluate_run(machine, &registers[threadid(), 0, 0], &rows, part, results)
    end_watch(&watch)


cdef struct Search:
    # The root lies between `low` and `high`, which is infinite until one is found beyond it.
    double low
    double high
    double last_move
    double root  # NaN until found


cdef inline double next_width(
    Search* search, double width, double amount, double reached, double log_hazard
) noexcept nogil:
    """Take a Newton step on logarithmic axes or, if that makes too little headway, bisect."""
    if reached < amount:
        search.low = width
    else:
        search.high = width
    cdef double move = log(amount / reached) * exp(log(reached / width) - log_hazard)
    cdef double trial = width * exp(move)
    if fabs(move) < 1e-9 and fabs(reached - amount) < 1e-6 * amount:
        search.root = trial
    elif search.low >= LONGEST:
        search.root = INFINITY
    elif search.high <= SHORTEST:
        search.root = 0
    elif search.high < search.low * (1 + 1e-15):
        search.root = search.high
    elif not (search.low < trial < min(search.high, LONGEST) and fabs(move) < search.last_move / 2):
        if search.high == INFINITY:
            trial = LONGEST
        else:
            trial = sqrt(search.low) * sqrt(search.high) if search.low > 0 else SHORTEST
        move = log(search.high) - log(search.low)
    search.last_move = fabs(move)
    return trial


cdef void invert_run(
    Machine machine, double* registers, Search* searches, const Rows* rows, Py_ssize_t part,
    const Column* amounts, double* widths,
) noexcept nogil:
    cdef Py_ssize_t i, n, n_left, first = part * rows.run_length
    cdef int _
    open_run(&machine, registers, rows)
    cdef double* width = <double*>register(&machine, 1)
    cdef const double* reached = <double*>output(&machine, 0)
    cdef const double* log_hazard = <double*>output(&machine, 1)
    cdef double amount
    while first < min((part + 1) * rows.run_length, rows.n) and goes_on(rows.watch):
        n = read_block(&machine, rows, first)
        for i in range(n):
            amount = item(amounts, first + i)
            searches[i] = Search(0, INFINITY, INFINITY, NAN if 0 < amount < INFINITY else amount)
        for _ in range(MOST_ITERATIONS):
            run_block(&machine, n)
            n_left = 0
            for i in range(n):
                if searches[i].root != searches[i].root:
                    width[i] = next_width(
                        &searches[i], width[i], item(amounts, first + i), reached[i], log_hazard[i]
                    )
                    n_left += searches[i].root != searches[i].root
            if n_left == 0:
                break
        for i in range(n):
            widths[first + i] = searches[i].root
        first += n


def invert(
    program, const double[::1] values, inputs, double[:, :, ::1] registers, call,
    const double[:] amounts, double[::1] widths,
):
    """See laws.pyi."""
    cdef Machine machine = machine_from(program, values, GAUSS_RULE, call)
    cdef Watch watch = new_watch()
    cdef Rows rows = rows_from(inputs, machine.block, &watch)
    cdef Column targets = column(amounts)
    cdef Py_ssize_t part
    cdef int n_threads = min(registers.shape[0], rows.n_runs)
    cdef double[:, :, ::1] searches = np.empty((n_threads, machine.block, 4))
    for part in prange(rows.n_runs, nogil=True, schedule="dynamic", num_threads=n_threads):
        invert_run(
            machine, &registers[threadid(), 0, 0], <Search*>&searches[threadid(), 0, 0], &rows,
            part, &targets, &widths[0],
        )
    end_watch(&watch)


cdef struct Regression:
    Column weight
    const double* covariates  # (covariates, rows)
    const double* centre
    const double* scale
    const double* effects
    Py_ssize_t n_covariates
    Py_ssize_t n_plain
    Py_ssize_t n_linear
    bint has_square


cdef inline double dot(const vec* a, const vec* b, Py_ssize_t n_vectors) noexcept nogil:
    cdef vec total = splat(0.0)
    cdef Py_ssize_t i
    for i in range(n_vectors):
        total += a[i] * b[i]
    return lane_sum(total)


cdef inline double weigh(
    vec* target, const vec* terms, const vec* weight, Py_ssize_t n_vectors
) noexcept nogil:
    """Store the weighted terms, and return their sum. A term of no weight may be anything."""
    cdef vec total = splat(0.0)
    cdef Py_ssize_t i
    for i in range(n_vectors):
        target[i] = select(less(0.0, weight[i]), weight[i] * terms[i], 0.0)
        total += target[i]
    return lane_sum(total)


cdef inline void standardise(
    const Regression* data, Py_ssize_t n_rows, Py_ssize_t first, Py_ssize_t n_vectors,
    vec* standard, vec* log_risk,
) noexcept nogil:
    cdef Column source = Column(NULL, sizeof(double), n_rows)
    cdef Py_ssize_t i, j
    cdef double centre, factor, effect
    fill(log_risk, splat(0.0), n_vectors)
    for j in range(data.n_covariates):
        source.data = <const char*>(data.covariates + j * n_rows)
        centre, factor, effect = data.centre[j], 1 / data.scale[j], data.effects[j]
        for i in range(n_vectors):
            standard[i] = (gather(&source, first + i * LANES) - centre) * factor
            log_risk[i] += effect * standard[i]
        standard += n_vectors


cdef void sum_run(
    Machine machine, double* registers, double* scratch, const Rows* rows, Py_ssize_t part,
    const Regression* data, double* sums,
) noexcept nogil:
    cdef Py_ssize_t i, j, k, n, n_vectors, first = part * rows.run_length
    cdef vec* weight = <vec*>aligned(scratch)
    cdef vec* terms = weight + vectors(machine.block)
    cdef vec* product = terms + vectors(machine.block)
    cdef vec* standard = product + vectors(machine.block)
    cdef double* total
    open_run(&machine, registers, rows)
    while first < min((part + 1) * rows.run_length, rows.n) and goes_on(rows.watch):
        n = read_block(&machine, rows, first)
        n_vectors = vectors(n)
        standardise(data, rows.n, first, n_vectors, standard, register(&machine, rows.n_inputs))
        run_block(&machine, n)
        read(weight, &data.weight, first, n_vectors)
        i = n_vectors - 1
        weight[i] = select(less(counting_from(i * LANES), <double>n), weight[i], 0.0)
        total = sums
        for k in range(data.n_plain):
            total[k] += weigh(terms, output(&machine, k), weight, n_vectors)
        total += data.n_plain
        for k in range(data.n_plain, data.n_plain + data.n_linear):
            weigh(terms, output(&machine, k), weight, n_vectors)
            for j in range(data.n_covariates):
                total[j] += dot(terms, standard + j * n_vectors, n_vectors)
            total += data.n_covariates
        if data.has_square:
            weigh(terms, output(&machine, data.n_plain + data.n_linear), weight, n_vectors)
            for j in range(data.n_covariates):
                for i in range(n_vectors):
                    product[i] = terms[i] * standard[j * n_vectors + i]
                for k in range(j + 1):
                    total[k] += dot(product, standard + k * n_vectors, n_vectors)
                total += j + 1
        first += n


def sum_terms(
    program, const double[::1] values, inputs, double[:, :, ::1] registers, call, regression
):
    """See laws.pyi."""
    cdef Machine machine = machine_from(program, values, GAUSS_RULE, call)
    cdef Watch watch = new_watch()
    cdef Rows rows = rows_from(inputs, machine.block, &watch)
    cdef const double[:, ::1] covariates = regression.covariates
    cdef const double[::1] centre = regression.centre
    cdef const double[::1] scale = regression.scale
    cdef const double[::1] effects = regression.effects
    cdef Py_ssize_t q = covariates.shape[0]
    cdef Regression data
    data.weight = column(regression.weight)
    data.covariates, data.n_covariates = &covariates[0, 0], q
    data.centre, data.scale, data.effects = &centre[0], &scale[0], &effects[0]
    data.n_plain, data.n_linear = regression.n_plain, regression.n_linear
    data.has_square = regression.has_square
    cdef Py_ssize_t part
    cdef Py_ssize_t n_sums = data.n_plain + q * data.n_linear + data.has_square * q * (q + 1) // 2
    cdef int n_threads = min(registers.shape[0], rows.n_runs)
    cdef double[:, ::1] scratch = np.empty((n_threads, (3 + q) * machine.block + MAX_LANES))
    by_run = np.zeros((rows.n_runs, n_sums))
    cdef double[:, ::1] sums = by_run
    for part in prange(rows.n_runs, nogil=True, schedule="dynamic", num_threads=n_threads):
        sum_run(
            machine, &registers[threadid(), 0, 0], &scratch[threadid(), 0], &rows, part, &data,
            &sums[part, 0],
        )
    end_watch(&watch)
    return by_run.sum(axis=0)


def draw_exponentials(const uint64_t[::1] words, double[::1] variates):
    """See laws.pyi."""
    cdef Key key = key_from(words)
    cdef Stream stream
    cdef Py_ssize_t i, first, n = variates.shape[0]
    with nogil:
        for i in range(vectors(n)):
            first = i * LANES
            stream = open_stream(key, counting_from(first))
            scatter(&variates[first], 1, n - first, draw_exponential(&stream))
