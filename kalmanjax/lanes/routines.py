"""Functions such as `exp`, compiled once in a kernel and called on batches of arguments."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kalmanjax.lanes.graph import BOOL, Graph, Node
from kalmanjax.lanes.instructions import FLOAT64, Module, write_function
from kalmanjax.lanes.layout import Layout, Place
from kalmanjax.lanes.rules.functions import SHORTCUTS

IN_FLIGHT = 2  # vectors that a routine works on at once, so that its long chains overlap

Function = Callable[..., tuple[Node, ...]]


class Routine(NamedTuple):
    """Each row of its memory has a column for each argument, then for each result."""

    name: str
    columns: list[Place]


class Routines:
    def __init__(self, module: Module, layout: Layout, vector_bytes: int) -> None:
        self.module, self.layout, self.vector_bytes = module, layout, vector_bytes
        self.written: dict[tuple, Routine] = {}

    def batch(self, calls: list[Node]) -> list[str]:
        """Place the calls side by side, so that even one run fills vectors, and make them."""
        layout, function, dtype = self.layout, calls[0].detail, calls[0].dtype
        enough = 1 << (len(calls) * layout.width - 1).bit_length()
        width = max(min(enough, IN_FLIGHT * self.vector_bytes // dtype.itemsize), layout.width)
        key = function, len(calls[0].args), dtype, width
        if key not in self.written:
            self.written[key] = self.write(*key)
        name, columns = self.written[key]

        per_row = width // layout.width
        rows, stride = -(-len(calls) // per_row), columns[0].stride
        start = layout.reserve(columns[0].offset + rows * stride)
        for position, call in enumerate(calls):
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
        graph, layout = Graph(inline=True), Layout(width, dtype.itemsize)
        args = [graph.leaf("input", dtype, k) for k in range(arity)]
        needed, shortcut = SHORTCUTS.get(function, (None, None))
        if general:
            graph.node("divert", (needed(*args),), BOOL, general.name)
        results = (shortcut if general else function)(*args)

        layout.reserve(2 * layout.slot(FLOAT64))  # for the arguments of calls to the C library
        count, slot = arity + len(results), layout.slot(dtype)
        start = layout.reserve(count * slot)
        columns = [Place(start + k * slot, count * slot) for k in range(count)]
        layout.places.update(zip([*args, *results], columns, strict=True))
        nodes = [node for node in graph.memo.values() if node.value is None]
        routine = Routine(write_function(self.module, layout, nodes), columns)
        return (
            self.write(function, arity, dtype, width, routine)
            if shortcut and not general
            else routine
        )
