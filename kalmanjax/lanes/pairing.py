"""Lets a single run use vector instructions, on two of its own scalars at a time.

Two like operations from one array equation make a pair. Pairs grow from a seed towards their
operands, since operands that are paired alike need no shuffle (Larsen and Amarasinghe, "Exploiting
superword level parallelism", 2000). No operation changes, so no bit of a result does. Wider groups
are slower: their shuffles take three cycles, and a step is mostly a chain.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from kalmanjax.lanes.graph import BOOL, Loop, Node
from kalmanjax.lanes.schedule import start_times

Pair = tuple[Node, Node]
Rank = tuple[int, int]

COSTS = {  # in instructions
    **dict.fromkeys(("add", "sub", "mul", "fmuladd", "neg", "abs", "min", "max"), 1),
    **dict.fromkeys(("select", "lt", "le", "eq", "and", "or", "not"), 1),
    **dict.fromkeys(("div", "sqrt"), 4),
}
SAMPLE = 200  # pairs of a tree, by which its seed is judged


def pair_scalars(nodes: list[Node], time: Loop, float_bytes: int) -> list[Node]:
    """`nodes`, with a vector in place of each pair that saves work in every step."""
    ranks = _ranks(nodes)
    repeated = {node: rank for node, rank in ranks.items() if node.scope >= time.scope}
    search = _Search(repeated, {BOOL, np.dtype(f"f{float_bytes}")})
    return _rewrite(sorted(nodes, key=ranks.__getitem__), search.choose())


def _ranks(nodes: list[Node]) -> dict[Node, Rank]:
    """A node's equation and its depth there. Nodes of equal rank cannot depend on each other."""
    ranks: dict[Node, Rank] = {}
    for node in nodes:
        origin, depth = max((ranks[arg] for arg in node.args), default=(0, 0))
        is_first = node.origin > origin and node.op != "store"
        ranks[node] = (node.origin, 0) if is_first else (origin, depth + 1)
    return ranks


def _operands(pair: Pair) -> Iterator[Pair]:
    return zip(pair[0].args, pair[1].args, strict=True)


class _Search:
    def __init__(self, repeated: dict[Node, Rank], dtypes: set[np.dtype]) -> None:
        self.repeated = repeated
        self.earliest, self.latest = start_times(list(repeated))
        self.pair_of: dict[Node, Pair] = {}
        alike = defaultdict(list)
        for node, rank in repeated.items():
            types = tuple(x.dtype for x in (node, *node.args))
            if node.op in COSTS and dtypes.issuperset(types):
                alike[rank, node.scope.bit_length(), node.op, node.detail, types].append(node)
        self.groups = list(alike.values())
        self.group_of = {node: group for group in self.groups for node in group}

    def choose(self) -> dict[Node, Pair]:
        """Keep each tree that saves anything, trying the most promising seeds first."""
        promise, sampled = dict.fromkeys(self.seeds(), 0.0), set()
        for seed in promise:
            if seed not in sampled:
                sampled.update(tree := self.grow(seed, SAMPLE))
                promise[seed] = self.saving(tree)
                self.undo(tree)
        for seed in sorted(promise, key=promise.__getitem__, reverse=True):
            if self.saving(tree := self.grow(seed)) <= 0:
                self.undo(tree)
        return self.pair_of

    def seeds(self) -> Iterator[Pair]:
        """An array's two halves, then its neighbours, from the last equation to the first."""
        for group in reversed(self.groups):
            yield from zip(group, group[len(group) // 2 :], strict=False)
            yield from reversed(list(pairwise(group)))

    def grow(self, seed: Pair, largest: float = math.inf) -> list[Pair]:
        tree: list[Pair] = []
        for a, b in (pending := [seed]):
            if len(tree) < largest and self.can_pair(a, b):
                self.pair_of[a] = self.pair_of[b] = pair = a, b
                tree.append(pair)
                pending.extend(_operands(pair))
        return tree

    def can_pair(self, a: Node, b: Node) -> bool:
        """If both are free and alike, and neither lengthens the longest chain by waiting."""
        if a is b or a in self.pair_of or b in self.pair_of:
            return False
        return (
            self.group_of.get(a, ()) is self.group_of.get(b)
            and self.earliest[a] <= self.latest[b]
            and self.earliest[b] <= self.latest[a]
        )

    def undo(self, tree: list[Pair]) -> None:
        for a, b in tree:
            del self.pair_of[a], self.pair_of[b]

    def saving(self, tree: list[Pair]) -> float:
        """A shuffle counts half if it is a copy, which others share, or merges into a load."""
        shuffles = sum(
            0.5 if a is b or a.op == b.op == "part" else 1
            for a, b in {operand for pair in tree for operand in _operands(pair)}
            if self.pair_of.get(a) != (a, b) and (a in self.repeated or b in self.repeated)
        )
        return sum(COSTS[a.op] for a, _ in tree) - shuffles


def _rewrite(nodes: list[Node], pair_of: dict[Node, Pair]) -> list[Node]:
    """Each paired node becomes a lane of its vector, for any scalar that still reads it."""
    vectors: dict[Pair, Node] = {}
    written: list[Node] = []

    def operand(pair: Pair) -> Node:
        if pair not in vectors:
            written.append(vectors.setdefault(pair, _gather(pair)))
        return vectors[pair]

    for node in nodes:
        if pair := pair_of.get(node):
            if pair not in vectors:
                args = tuple(map(operand, _operands(pair)))
                vectors[pair] = _vector(node, node.op, args, node.detail)
                written.append(vectors[pair])
            node.op, node.args, node.detail = "shuffle", (vectors[pair],), (pair.index(node),)
        written.append(node)
    read = {arg for node in written for arg in node.args}
    return [node for node in written if node in read or node.op != "shuffle"]


def _gather(pair: Pair) -> Node:
    a, b = pair
    if a is b and a.value is not None:
        constant = _vector(a, "constant", (), None)
        constant.value = a.value
        return constant
    args = tuple(x.args[0] if x.op == "shuffle" else x for x in pair)
    return _vector(a, "shuffle", args, tuple(x.detail[0] if x.op == "shuffle" else 0 for x in pair))


def _vector(like: Node, op: str, args: tuple[Node, ...], detail: object) -> Node:
    vector = Node(like.graph, op, args, like.dtype, detail)
    vector.lanes = 2
    return vector
