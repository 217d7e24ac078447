"""Lays out a step's workspace and writes its two entry points.

`setup(memory)` does the work that is the same at every step. `advance(memory, row, count, stride)`
takes `count` steps. Both touch only the workspace, where each scalar is a vector over runs, so one
kernel serves any number of runs and steps; `lanes.runtime` moves the data in and out.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from kalmanjax.lanes import passes
from kalmanjax.lanes.flatten import Step
from kalmanjax.lanes.graph import Loop, Node
from kalmanjax.lanes.instructions import FLOAT64, Module, Place, Writer
from kalmanjax.lanes.program import Scan

ALIGNMENT = 64
TILE_BYTES = 8192  # of `xs` and `ys` in the workspace at a time, to stay in the first-level cache
SEGMENT = 1000  # instructions in one function

ENTRY_POINTS = """
define void @setup(ptr %memory) #0 {{
  %row = add i64 0, 0
{setup}
  ret void
}}

define void @advance(ptr %memory, i64 %first, i64 %count, i64 %stride) #0 {{
entry:
  br label %step
step:
  %left = phi i64 [%count, %entry], [%fewer, %stepped]
  %row = phi i64 [%first, %entry], [%next, %stepped]
{step}
  br label %stepped
stepped:
  %next = add i64 %row, %stride
  %fewer = sub i64 %left, 1
  %more = icmp sgt i64 %fewer, 0
  br i1 %more, label %step, label %done
done:
  ret void
}}

attributes #0 = {{ nounwind noinline "min-legal-vector-width"="512" "prefer-vector-width"="512" }}
!0 = !{{}}
!1 = !{{!"branch_weights", i32 1, i32 100000}}
"""


@dataclass(frozen=True)
class Kernel:
    source: str
    width: int
    tile: int  # steps that the workspace holds
    workspace: int  # bytes
    inputs: list[int]  # where each operand of the step starts
    outputs: list[int]


def write_kernel(step: Step, scan: Scan, nodes: list[Node], width: int, float_bytes: int) -> Kernel:
    looks_up = width > 1 and any(node.op == "lookup" for node in nodes)
    module = Module(width, float_bytes, passes.varying_nodes(nodes) if looks_up else set())
    return _Assembler(module, nodes).kernel(step, scan)


class _Assembler:
    def __init__(self, module: Module, nodes: list[Node]) -> None:
        self.module, self.places, self.nodes = module, module.places, nodes
        self.bodies = passes.hoist_invariants(nodes)
        self.functions: list[str] = []
        self.size = 2 * module.slot(FLOAT64)  # the arguments of a call to the C library
        self.free: dict[int, list[Place]] = defaultdict(list)
        self.states: dict[Loop, tuple[int, int]] = {}

    def reserve(self, size: int) -> int:
        alignment = min(size & -size or 1, ALIGNMENT)
        start = self.size + -self.size % alignment
        self.size = start + size
        return start

    def bytes_of(self, nodes: list[Node]) -> int:
        return sum(self.module.slot(node.dtype) for node in nodes)

    def reserve_state(self, groups: list[list[Node]], loop: Loop) -> tuple[list[int], int]:
        """Room for a carry, and at a fixed distance for its next value, so one copy updates all."""
        start = self.reserve(ALIGNMENT)
        offsets = [self.reserve(self.bytes_of(group)) for group in groups]
        size = self.reserve(ALIGNMENT) - start - ALIGNMENT
        self.states[loop] = start + ALIGNMENT, size
        self.reserve(size)
        return offsets, size + ALIGNMENT

    def kernel(self, step: Step, scan: Scan) -> Kernel:
        consts, carry, xs = scan.split(step.inputs)
        ys = step.outputs[scan.carries :]
        tile = min(max(TILE_BYTES // max(sum(map(self.bytes_of, xs + ys)), 1), 4), 256)
        fixed = [Place(self.reserve(self.bytes_of(group))) for group in consts]
        carried, distance = self.reserve_state(carry, step.time)
        rows = [Place(self.reserve(tile * size), size) for size in map(self.bytes_of, xs + ys)]
        inputs = [*fixed, *map(Place, carried), *rows[: len(xs)]]
        outputs = [*(Place(offset + distance) for offset in carried), *rows[len(xs) :]]
        for group, start in zip(step.inputs, inputs, strict=True):
            self.places.update(zip(group, self.spread(group, start), strict=True))
        for output, (group, start) in enumerate(zip(step.outputs, outputs, strict=True)):
            for k, place in enumerate(self.spread(group, start)):
                self.places["output", output, k] = place
        self.place_loops()
        self.place_tables()

        time = Node(self.nodes[0].graph, "loop", (), FLOAT64, step.time)
        *setup, steps = self.body([*self.bodies[0], time], step.time)
        entry_points = ENTRY_POINTS.format(setup="\n".join(setup), step=steps)
        source = "\n".join([*self.module.declarations.values(), *self.functions, entry_points])
        starts = [place.offset for place in inputs]
        ends = [*carried, *(place.offset for place in outputs[scan.carries :])]
        return Kernel(source, self.module.width, tile, self.reserve(ALIGNMENT), starts, ends)

    def spread(self, group: list[Node], start: Place) -> Iterator[Place]:
        slot = self.bytes_of(group[:1])
        return (Place(start.offset + k * slot, start.stride) for k in range(len(group)))

    def place_loops(self) -> None:
        carried = defaultdict(list)
        for node in self.nodes:
            if node.op == "carried":
                carried[node.detail[0]].append(node)
        for loop, nodes in carried.items():
            offsets, distance = self.reserve_state([[node] for node in nodes], loop)
            for node, offset in zip(nodes, offsets, strict=True):
                self.places[node] = self.places["initial", node] = Place(offset)
                self.places["updated", node] = Place(offset + distance)
        for node in self.nodes:
            if node.op == "final":
                self.places[node] = self.places[node.detail]
            elif node.op == "row":
                loop, (k, row), slot = (
                    node.args[0].detail,
                    node.detail,
                    self.module.slot(node.dtype),
                )
                if ("row", loop, k) not in self.places:
                    self.places["row", loop, k] = Place(self.reserve(loop.rows * slot))
                self.places[node] = Place(self.places["row", loop, k].offset + row * slot)

    def place_tables(self) -> None:
        """A table is copied together unless it is constant or already lies in order."""
        for body in self.bodies.values():
            body[:] = [node for node in body if node.op != "table" or self.place_table(node)]

    def place_table(self, table: Node) -> bool:
        options = list(table.args)
        if all(option.value is not None for option in options):
            return False
        places = [self.places.get(option) for option in options]
        in_order = places[0] is not None and places == list(self.spread(options, places[0]))
        self.places[table] = places[0] if in_order else Place(self.reserve(self.bytes_of(options)))
        return not in_order

    def reads(self, segment: list[Node]) -> Iterator[Node]:
        for node in segment:
            yield from (
                self.reads(self.bodies[node.detail.scope]) if node.op == "loop" else node.args
            )

    def body(self, nodes: list[Node], time: Loop) -> list[str]:
        """Code for each segment. A value that a later one reads holds a slot until then."""
        segments = list(passes.split_segments(nodes, SEGMENT))
        last_read = {node: k for k, segment in enumerate(segments) for node in self.reads(segment)}
        expiring, code = defaultdict(list), []
        for k, segment in enumerate(segments):
            if segment[0].op == "loop":
                code.append(self.loop(segment[0].detail, time))
            else:
                for node in segment:
                    if last_read.get(node, k) > k and node not in self.places:
                        slot = self.module.slot(node.dtype)
                        self.places[node] = (
                            self.free[slot].pop() if self.free[slot] else Place(self.reserve(slot))
                        )
                        expiring[last_read[node]].append(node)
                code.append(self.function(segment))
            for node in expiring[k]:
                self.free[self.module.slot(node.dtype)].append(self.places[node])
        return code

    def function(self, segment: list[Node]) -> str:
        writer, name = Writer(self.module), f"@segment{len(self.functions)}"
        for node in segment:
            writer.write(node)
        header = (
            f"define internal void {name}(ptr dereferenceable({self.size}) %memory, i64 %row) #0 {{"
        )
        self.functions.append("\n".join([header, *writer.lines, "ret void", "}"]))
        return f"call void {name}(ptr %memory, i64 %row)"

    def loop(self, loop: Loop, time: Loop) -> str:
        (start, size), name = self.states[loop], f"loop{loop.scope.bit_length()}"
        lines = [
            *self.body(self.bodies[loop.scope], time),
            f"%{name}.old = getelementptr i8, ptr %memory, i64 {start}",
            f"%{name}.new = getelementptr i8, ptr %memory, i64 {start + size + ALIGNMENT}",
            f"call void @llvm.memcpy.inline(ptr %{name}.old, ptr %{name}.new, i64 {size}, i1 false)",
        ]
        if loop is time:
            return "\n".join(lines)
        writer = Writer(self.module)
        going = writer.any_lane(writer.condition(loop.carried[0]))
        header = f"define internal i1 @{name}(ptr %memory) #0 {{"
        self.functions.append("\n".join([header, *writer.lines, f"ret i1 {going}", "}"]))
        test = [
            f"br label %{name}.test",
            f"{name}.test:",
            f"%{name}.going = call i1 @{name}(ptr %memory)",
            f"br i1 %{name}.going, label %{name}.body, label %{name}.end",
            f"{name}.body:",
        ]
        return "\n".join([*test, *lines, f"br label %{name}.test", f"{name}.end:"])
