"""Terms as a program for the kernels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gdcore.layout import OPERATIONS, Program
from gdsurv._typing import Floats
from gdsurv.models._formulas._calls import Call
from gdsurv.models._formulas._terms import Term, in_order, variable

# Rows in a block: few enough for the cache, or enough to make up for calling Python.
_BLOCK, _BLOCK_WITH_CALLS = 128, 8192
_WORK_PER_THREAD = 400_000
_GAMMA_PARTS = 4

Result = TypeVar("Result")


class _Step(NamedTuple):
    operation: str
    operands: tuple[int, ...]
    """Earlier steps."""
    detail: Any


class Compiled:
    """Some `outputs`, ready to be worked out from columns `inputs` and numbers `parameters`."""

    def __init__(
        self, outputs: Sequence[Term], inputs: Sequence[str], parameters: Sequence[str]
    ) -> None:
        steps, results = _distinct_steps([*map(variable, [*inputs, *parameters]), *outputs])
        results = results[len(inputs) + len(parameters) :]
        varies = [at < len(inputs) for at in range(len(steps))]
        for at, step in enumerate(steps):
            varies[at] |= any(varies[operand] for operand in step.operands)
        leaves = [at for at, step in enumerate(steps) if not step.operands]
        self._constants = np.array([steps[at].detail for at in leaves], dtype=object)[
            len(inputs) + len(parameters) :
        ].astype(float)
        shared, own = (
            [at for at, step in enumerate(steps) if step.operands and varies[at] == flag]
            for flag in (False, True)
        )
        place, n_fixed, n_registers = _allocate(steps, leaves + shared, own, results)

        self._calls: list[tuple[Call, int, list[int]]] = []
        rows = [self._instruction(steps[at], place, at) for at in shared + own]
        n_shared = sum(row is not None for row in rows[: len(shared)])
        self._program = Program(
            np.array([row for row in rows if row], dtype=np.int32).reshape(-1, 5),
            n_shared,
            np.array([place[at] for at in results], dtype=np.int32),
            len(inputs),
            n_fixed - len(inputs),
            n_registers,
            _BLOCK_WITH_CALLS if self._calls else _BLOCK,
        )

    def _instruction(self, step: _Step, place: dict[int, int], at: int) -> list[int] | None:
        if step.operation == "part":
            return None
        operands = [place[operand] for operand in step.operands]
        if step.operation == "call":
            self._calls.append((step.detail, place[at], operands))
            operands = [0, 0, len(self._calls) - 1]
        elif len(operands) < 3:
            operands = [operands[0], operands[-1], step.detail or 0]
        return [OPERATIONS.index(step.operation), place[at], *operands]

    @property
    def n_outputs(self) -> int:
        """How many results each row has."""
        return len(self._program.outputs)

    def run(
        self,
        kernel: Callable[..., Result],
        values: Floats,
        inputs: Sequence[Floats],
        n_threads: int,
        *rest: Any,
    ) -> Result:
        """Call one of `gdcore.laws`' kernels, and raise whatever a user's function raised."""
        program, errors = self._program, list[BaseException]()
        work = len(inputs[0]) * (len(program.instructions) + 20)
        n_threads = 1 if self._calls else max(1, min(n_threads, work // _WORK_PER_THREAD))
        size = n_threads * program.n_registers * program.block
        memory = np.empty(size + 8)
        skipped = -memory.__array_interface__["data"][0] % 64 // 8
        registers = memory[skipped : skipped + size].reshape(n_threads, -1, program.block)

        def perform(number: int, n: int) -> None:
            (function, result, (t, *given)), own = self._calls[number], registers[0]
            own[result] = np.nan
            try:
                if not errors:
                    with np.errstate(all="ignore"):
                        own[result, :n] = function(own[t, :n].copy(), own[given, 0])
                    own[result, n:] = own[result, n - 1]
            except BaseException as error:
                errors.append(error)

        values = np.concatenate([values, self._constants])
        outcome = kernel(program, values, inputs, registers, perform, *rest)
        if errors:
            raise errors[0]
        return outcome


def _distinct_steps(roots: Sequence[Term]) -> tuple[list[_Step], list[int]]:
    """List each computation once, however often it was written, and say where the roots are."""
    numbers: dict[_Step, int] = {}
    found: dict[int, int] = {}
    for each in in_order(roots, lambda other: id(other) in found):
        operands = tuple(found[id(operand)] for operand in each.operands)
        if each.operation in ("add", "multiply"):
            operands = tuple(sorted(operands))
        step = _Step(each.operation, operands, each.detail)
        found[id(each)] = numbers.setdefault(step, len(numbers))
    return list(numbers), [found[id(root)] for root in roots]


def _allocate(
    steps: list[_Step], fixed: list[int], own: list[int], results: list[int]
) -> tuple[dict[int, int], int, int]:
    """Give each step a register. Those of the `own` steps are used again once they are read."""
    place: dict[int, int] = {}
    count, spare = 0, list[int]()
    last_read = {operand: at for at in own for operand in steps[at].operands}
    kept = {*fixed, *results} | {at for at in own if steps[at].operation in ("gamma_tail", "part")}

    def assign(at: int) -> None:
        nonlocal count
        step = steps[at]
        if step.operation == "part":
            place[at] = place[step.operands[0]] + step.detail
        elif spare and step.operation != "gamma_tail":
            place[at] = spare.pop()
        else:
            place[at] = count
            count += _GAMMA_PARTS if step.operation == "gamma_tail" else 1

    for at in fixed:
        assign(at)
    n_fixed = count
    for at in own:
        assign(at)
        done = {o for o in steps[at].operands if last_read[o] == at and o not in kept}
        spare += [place[operand] for operand in sorted(done)]
    return place, n_fixed, count
