# Running a formula that was compiled to a list of operations; `layout.Program` describes it.
#
# A register holds one value for each row of a block, and each operation sweeps a whole block,
# so choosing the operation costs next to nothing and the registers stay in the cache.

from cpython.object cimport PyObject
from libc.stdint cimport int32_t

from gdcore.columns cimport Column, gather
from gdcore.gamma_tail cimport Tail, gamma_tail
from gdcore.simd cimport LANES, less, less_equal, select, splat, sqrt, vec, vectors
from gdcore.special cimport (
    EXP_TERMS, exp_mean, exp_mean_series, expm1, log1p, log_mean, log_mean_series, mills,
)
from gdcore.vector_math cimport exp, log


cdef enum Operation:
    # In the order of `layout.OPERATIONS`.
    ADD, SUBTRACT, MULTIPLY, DIVIDE, LESS, LESS_EQUAL, WHERE
    EXP, EXPM1, LOG, LOG1P, SQRT, EXP_MEAN, LOG_MEAN, MILLS, GAMMA_TAIL, CALL


cdef struct Instruction:
    int32_t operation
    int32_t result
    int32_t a
    int32_t b
    int32_t c


cdef struct Machine:
    const Instruction* instructions
    Py_ssize_t n_shared
    Py_ssize_t n_instructions
    const int32_t* outputs
    const double* values
    Py_ssize_t n_values
    Py_ssize_t n_inputs
    Py_ssize_t n_uniform
    Py_ssize_t block  # in rows
    const double* rule
    PyObject* callback
    vec* registers


cdef inline Machine machine_from(program, const double[::1] values, const double[::1] rule, call):
    """A view that is valid while the arguments live. It has no registers yet."""
    cdef const int32_t[:, ::1] instructions = program.instructions
    cdef const int32_t[::1] outputs = program.outputs
    cdef Machine machine
    machine.instructions = <const Instruction*>&instructions[0, 0]
    machine.n_shared = program.n_shared
    machine.n_instructions = instructions.shape[0]
    machine.outputs = &outputs[0]
    machine.values = &values[0]
    machine.n_values = values.shape[0]
    machine.n_inputs = program.n_inputs
    machine.n_uniform = program.n_uniform
    machine.block = program.block
    machine.rule = &rule[0]
    machine.callback = <PyObject*>call
    machine.registers = NULL
    return machine


cdef inline vec* register(const Machine* machine, Py_ssize_t number) noexcept nogil:
    return machine.registers + number * (machine.block // LANES)


cdef inline vec* output(const Machine* machine, Py_ssize_t number) noexcept nogil:
    return register(machine, machine.outputs[number])


cdef inline void fill(vec* target, vec value, Py_ssize_t n_vectors) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n_vectors):
        target[i] = value


cdef inline void read(
    vec* target, const Column* source, Py_ssize_t first, Py_ssize_t n_vectors
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n_vectors):
        target[i] = gather(source, first + i * LANES)


cdef inline void call_python(const Machine* machine, int number, Py_ssize_t n) noexcept with gil:
    (<object>machine.callback)(number, n)


cdef inline void execute(const Machine* machine, Instruction step, Py_ssize_t n) noexcept nogil:
    cdef vec* result = register(machine, step.result)
    cdef const vec* a = register(machine, step.a)
    cdef const vec* b = register(machine, step.b)
    cdef const vec* c
    cdef double[EXP_TERMS] series
    cdef Py_ssize_t i, n_vectors = vectors(n), block = machine.block // LANES
    cdef Tail tail
    if step.operation == ADD:
        for i in range(n_vectors):
            result[i] = a[i] + b[i]
    elif step.operation == SUBTRACT:
        for i in range(n_vectors):
            result[i] = a[i] - b[i]
    elif step.operation == MULTIPLY:
        for i in range(n_vectors):
            result[i] = a[i] * b[i]
    elif step.operation == DIVIDE:
        for i in range(n_vectors):
            result[i] = a[i] / b[i]
    elif step.operation == LESS:
        for i in range(n_vectors):
            result[i] = select(less(a[i], b[i]), 1.0, 0.0)
    elif step.operation == LESS_EQUAL:
        for i in range(n_vectors):
            result[i] = select(less_equal(a[i], b[i]), 1.0, 0.0)
    elif step.operation == WHERE:
        c = register(machine, step.c)
        for i in range(n_vectors):
            result[i] = select(less(0.0, a[i]), b[i], c[i])
    elif step.operation == EXP:
        for i in range(n_vectors):
            result[i] = exp(a[i])
    elif step.operation == EXPM1:
        exp_mean_series(0, series)
        for i in range(n_vectors):
            result[i] = expm1(a[i], series)
    elif step.operation == LOG:
        for i in range(n_vectors):
            result[i] = log(a[i])
    elif step.operation == LOG1P:
        for i in range(n_vectors):
            result[i] = log1p(a[i])
    elif step.operation == SQRT:
        for i in range(n_vectors):
            result[i] = sqrt(a[i])
    elif step.operation == EXP_MEAN:
        exp_mean_series(step.c, series)
        for i in range(n_vectors):
            result[i] = exp_mean(a[i], step.c, series)
    elif step.operation == LOG_MEAN:
        log_mean_series(step.c, series)
        for i in range(n_vectors):
            result[i] = log_mean(a[i], step.c, series)
    elif step.operation == MILLS:
        for i in range(n_vectors):
            result[i] = mills(a[i])
    elif step.operation == GAMMA_TAIL:
        for i in range(n_vectors):
            tail = gamma_tail(a[i], (<const double*>b)[0], machine.rule)
            result[i] = tail.side
            result[block + i] = tail.log_ratio.value
            result[2 * block + i] = tail.log_ratio.first
            result[3 * block + i] = tail.log_ratio.second
    elif step.operation == CALL:
        call_python(machine, step.c, n)


cdef inline void run_steps(
    const Machine* machine, Py_ssize_t first, Py_ssize_t stop, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(first, stop):
        execute(machine, machine.instructions[j], n)


cdef inline void prepare(Machine* machine, double* registers, Py_ssize_t n) noexcept nogil:
    """Work out once what all rows share, for blocks of up to n rows."""
    cdef Py_ssize_t j
    machine.registers = <vec*>registers
    for j in range(machine.n_values):
        register(machine, machine.n_inputs + j)[0] = splat(machine.values[j])
    run_steps(machine, 0, machine.n_shared, 1)
    for j in range(machine.n_inputs, machine.n_inputs + machine.n_uniform):
        fill(register(machine, j), register(machine, j)[0], vectors(n))


cdef inline void run(const Machine* machine, Py_ssize_t n) noexcept nogil:
    """Turn the first n rows of the inputs into outputs."""
    run_steps(machine, machine.n_shared, machine.n_instructions, n)
