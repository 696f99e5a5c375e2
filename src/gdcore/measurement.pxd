# Conditioning on z = Y + error, and its adjoint. A NaN z changes nothing.

from gdcore.diffusion cimport State
from gdcore.simd cimport is_number, mask, reciprocal, select, vec
from gdcore.vector_math cimport log


cdef struct Update:
    vec precision  # 1 / S, S = gamma + noise; 0 where nothing was measured
    vec score      # (z - m) / S
    vec gain       # gamma / S
    vec kept       # 1 - gain


cdef inline vec condition(State* state, vec z, double noise, Update* update) noexcept nogil:
    """Update `state` and return log N(z; m, S)."""
    cdef mask measured = is_number(z)
    cdef vec spread = state.gamma + noise
    cdef vec error = select(measured, z - state.m, 0.0)
    update.precision = select(measured, reciprocal(spread), 0.0)
    update.score = error * update.precision
    update.gain = state.gamma * update.precision
    update.kept = select(measured, noise * update.precision, 1.0)
    state.m += update.gain * error
    state.gamma *= update.kept
    return select(measured, -0.5 * (log(6.283185307179586 * spread) + error * update.score), 0.0)


cdef inline void condition_adjoint(
    const Update* update, State* state_bar, vec* noise_bar
) noexcept nogil:
    cdef vec spread_bar = 0.5 * (update.score * update.score - update.precision)
    cdef vec shift_bar = state_bar.m * update.score
    noise_bar[0] += spread_bar + update.gain * (state_bar.gamma * update.gain - shift_bar)
    state_bar.gamma = spread_bar + update.kept * (state_bar.gamma * update.kept + shift_bar)
    state_bar.m = update.score + update.kept * state_bar.m
