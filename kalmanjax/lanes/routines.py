"""Functions such as `exp`, compiled once in a kernel and called on batches of arguments."""

from collections.abc import Callable
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from kalmanjax.lanes.graph import BOOL, Graph, Node
from kalmanjax.lanes.instructions import FLOAT64, write_function
from kalmanjax.lanes.layout import Layout, Place
from kalmanjax.lanes.operands import Module
from kalmanjax.lanes.rules.functions import SHORTCUTS

IN_FLIGHT = 2  # vectors that a routine works on at once, so that its long chains overlap

Function = Callable[..., tuple[Node, ...]]


class Routine(NamedTuple):
    """Each row of its memory has a column for each argument, then for each result."""

    name: str
    columns: list[Place]


class Trace(NamedTuple):
    args: list[Node]
    steps: list[Node]
    results: tuple[Node, ...]


def trace(function: Function, arity: int, dtype: np.dtype) -> Trace:
    """The operations of `function`, and of any routine that it uses, in a graph of their own."""
    graph = Graph(inline=True)
    args = [graph.leaf("input", dtype, k) for k in range(arity)]
    results = function(*args)
    return Trace(args, [node for node in graph.memo.values() if node.value is None], results)


class Routines:
    def __init__(self, module: Module, layout: Layout, vector_bytes: int) -> None:
        self.module, self.layout, self.vector_bytes = module, layout, vector_bytes
        self.written: dict[tuple, Routine] = {}

    def batch(self, calls: list[Node]) -> list[str]:
        """Place the calls side by side, so that even one run fills vectors, and make them."""
        layout, function, dtype = self.layout, calls[0].detail, calls[0].dtype
        *positions, count = accumulate((call.lanes for call in calls), initial=0)
        enough = 1 << (count * layout.width - 1).bit_length()
        width = max(min(enough, IN_FLIGHT * self.vector_bytes // dtype.itemsize), layout.width)
        key = function, len(calls[0].args), dtype, width
        if key not in self.written:
            self.written[key] = self.write(*key)
        name, columns = self.written[key]

        per_row = width // layout.width
        rows, stride = -(-count // per_row), columns[0].stride
        start = layout.reserve(columns[0].offset + rows * stride)
        for position, call in zip(positions, calls, strict=True):
            row, lane = divmod(position, per_row)
            corner = start + row * stride + lane * layout.slot(dtype)
            for k, column in enumerate(columns):
                layout.places["column", call, k] = Place(corner + column.offset)
        lines = [f"call void {name}(ptr %batch{start}, i64 {row}, i64 0)" for row in range(rows)]
        return [f"%batch{start} = getelementptr i8, ptr %memory, i64 {start}", *lines]

    def write(
        self,
        function: Function,
        arity: int,
        dtype: np.dtype,
        width: int,
        general: Routine | None = None,
    ) -> Routine:
        needed, shortcut = SHORTCUTS.get(function, (None, None))

        def diverting(*args: Node) -> tuple[Node, ...]:
            if general:
                args[0].graph.node("divert", needed(*args), BOOL, general.name)
            return (shortcut if general else function)(*args)

        args, nodes, results = trace(diverting, arity, dtype)
        layout = Layout(width, dtype.itemsize)
        layout.reserve(2 * layout.slot(FLOAT64))  # for the arguments of calls to the C library
        count, slot = arity + len(results), layout.slot(dtype)
        start = layout.reserve(count * slot)
        columns = [Place(start + k * slot, count * slot) for k in range(count)]
        layout.places.update(zip([*args, *results], columns, strict=True))
        routine = Routine(write_function(self.module, layout, nodes), columns)
        return (
            self.write(function, arity, dtype, width, routine)
            if shortcut and not general
            else routine
        )
