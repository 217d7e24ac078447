"""Letting the points of a sweep share compilations.

Numbers in a model or a method are arguments of the compiled code already. A number that a function
closes over is not, and each point brings a new function. For those, `build` itself moves inside the
compiled code, with the point's numbers as its arguments.
"""

import dataclasses
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
from jax.tree_util import Partial

from kalmanjax.compiling import zero_pattern
from kalmanjax.experiments.experiment import Experiment, as_entries

Point = dict[str, Any]


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def share_compilations(
    build: Callable[..., Any], points: Sequence[Point], experiments: Sequence[Experiment]
) -> list[Experiment]:
    """The same experiments, which share code wherever `build` can take traced numbers."""
    shared = list(experiments)
    numeric = [name for name in points[0] if all(is_number(point[name]) for point in points)]
    sources = [(each.truth_source, *each.entry_sources.values()) for each in experiments]
    if not numeric or _alike(sources):
        return shared
    traced: list[str] = []
    for name in numeric:
        if _succeeds(_trace_build, build, points[0], [*traced, name]):
            traced.append(name)
    # A whole number that passes through `build` may still turn out to be an index or a size.
    fractional = [name for name in traced if any(isinstance(p[name], float) for p in points)]

    pending = list(range(len(points)))
    for names in filter(None, [traced, fractional if fractional != traced else []]):
        for family in _families(points, pending, names):
            rebuilt = _rebuilt(build, names, [(points[i], experiments[i]) for i in family])
            if len(family) > 1 and _succeeds(_trace_chunk, rebuilt[0]):
                for index, experiment in zip(family, rebuilt, strict=True):
                    shared[index] = experiment
                    pending.remove(index)
    return shared


class _Recipe:
    """`build`, with the values that cannot be traced. Compiled code is cached under it."""

    def __init__(self, build: Callable[..., Any], point: Point, traced: Sequence[str]) -> None:
        self.build = build
        self.fixed = {name: value for name, value in point.items() if name not in traced}
        self.key: Any = (build, *((name, type(at), at) for name, at in self.fixed.items()))
        if not _succeeds(hash, self.key):
            self.key = object()

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Recipe) and self.key == other.key


def _truth_of(recipe: _Recipe, numbers: Point) -> tuple:
    scenario = recipe.build(**recipe.fixed, **numbers)[0]
    return scenario, zero_pattern(scenario.simulated)


def _entry_of(recipe: _Recipe, position: int, numbers: Point) -> tuple:
    scenario, methods = recipe.build(**recipe.fixed, **numbers)
    return list(as_entries(scenario, methods).values())[position], scenario.inputs


def _rebuilt(
    build: Callable[..., Any], traced: Sequence[str], family: Sequence[tuple[Point, Experiment]]
) -> list[Experiment]:
    """The experiments, with each part that differs among them built from traced numbers."""
    recipe = _Recipe(build, family[0][0], traced)
    same_truth = _alike([each.truth_source for _, each in family])
    columns = zip(*(each.entry_sources.values() for _, each in family), strict=False)
    same_entries = {position for position, column in enumerate(columns) if _alike(column)}

    def rebuild(point: Point, experiment: Experiment) -> Experiment:
        # Whole numbers too: JAX's integers overflow and truncate where Python's do not.
        numbers = {name: float(point[name]) for name in traced}
        entries = {
            name: source if at in same_entries else Partial(_entry_of, recipe, at, numbers)
            for at, (name, source) in enumerate(experiment.entry_sources.items())
        }
        truth = experiment.truth_source if same_truth else Partial(_truth_of, recipe, numbers)
        return dataclasses.replace(experiment, truth_source=truth, entry_sources=entries)

    return [rebuild(*member) for member in family]


def _families(points: Sequence[Point], indices: list[int], traced: list[str]) -> list[list[int]]:
    """The indices, grouped by the values that are not traced."""
    families: dict[tuple[int, ...], list[int]] = {}
    for index in indices:
        fixed = tuple(id(value) for name, value in points[index].items() if name not in traced)
        families.setdefault(fixed, []).append(index)
    return list(families.values())


def _alike(trees: Sequence[Any]) -> bool:
    """Whether one compilation serves them all."""

    def signature(tree: Any) -> tuple:
        leaves, structure = jax.tree.flatten(tree)
        is_data = [eqx.is_array(leaf) or isinstance(leaf, float) for leaf in leaves]
        return structure, [
            jax.typeof(x) if data else x for x, data in zip(leaves, is_data, strict=True)
        ]

    first = signature(trees[0])
    return all(signature(tree) == first for tree in trees[1:])


def _trace_build(build: Callable[..., Any], point: Point, traced: Sequence[str]) -> None:
    def attempt(numbers: Point) -> None:
        as_entries(*build(**(point | numbers)))

    jax.eval_shape(attempt, {name: float(point[name]) for name in traced})


def _trace_chunk(experiment: Experiment) -> None:
    size = experiment.runs_per_chunk()
    jax.eval_shape(lambda: experiment.launch(0, size))


def _succeeds(function: Callable[..., Any], *arguments: Any) -> bool:
    # A user's code can refuse a tracer with any exception. A real fault comes back without them.
    try:
        function(*arguments)
    except Exception:
        return False
    return True
