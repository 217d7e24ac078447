"""Compiling the public functions, once for each structure of their arguments."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Tree = TypeVar("Tree")
ZeroPattern = tuple[bytes | None, ...]

KEPT_COMPILATIONS = 64
"""How many structures of its arguments each function remembers. The oldest is then freed."""

_LARGEST_PATTERN = 1024
_DATA = (jax.Array, np.ndarray, np.generic, float)


def compiled(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Like `jax.jit`, but only arrays and floats are traced, and the cache has a bound."""
    specialise = specialiser(function)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Tree:
        jitted, arrays = specialise(*args, **kwargs)
        return jitted(arrays)

    return call


def specialiser(function: Callable[..., Tree]) -> Callable[..., tuple[Callable[..., Tree], list]]:
    """Maps leading arguments to their arrays and a jitted function of those and of any others."""

    @functools.lru_cache(maxsize=KEPT_COMPILATIONS)
    def for_structure(structure: Any, static: tuple, _backend: str | None) -> Callable[..., Tree]:
        def traced(arrays: list, *others: Any) -> Tree:
            supply = iter(arrays)
            leaves = [next(supply) if leaf is None else leaf for leaf in static]
            args, kwargs = jax.tree.unflatten(structure, leaves)
            return function(*args, *others, **kwargs)

        traced.__name__ = function.__name__.lstrip("_")
        return jax.jit(traced)

    def specialise(*args: Any, **kwargs: Any) -> tuple[Callable[..., Tree], list]:
        leaves, structure = jax.tree.flatten((args, kwargs))
        static = tuple([None if isinstance(leaf, _DATA) else leaf for leaf in leaves])
        arrays = [leaf for leaf, fixed in zip(leaves, static, strict=True) if fixed is None]
        return for_structure(structure, static, os.environ.get("KALMANJAX_BACKEND")), arrays

    return specialise


def cast(tree: Tree, dtype: Any) -> Tree:
    """`tree` with every floating-point leaf in `dtype`."""

    def convert(leaf: Any) -> Any:
        floating = isinstance(leaf, _DATA) and jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return jnp.asarray(leaf, dtype) if floating else leaf

    return jax.tree.map(convert, tree)


def zero_pattern(tree: Any) -> ZeroPattern:
    """Where the small concrete matrices of `tree` are zero. Take it before calling `compiled`."""

    def pattern(leaf: Any) -> bytes | None:
        small = isinstance(leaf, np.ndarray) and leaf.ndim == 2 and leaf.size <= _LARGEST_PATTERN
        return (leaf == 0).tobytes() if small else None

    return tuple(pattern(leaf) for leaf in jax.tree.leaves(tree))


def with_zeros(tree: Tree, pattern: ZeroPattern) -> Tree:
    """`tree` with those zeros as constants. Inside a scan's step, they then cost no arithmetic."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(
        structure,
        [
            jnp.where(np.frombuffer(zeros, bool).reshape(leaf.shape), 0, leaf)
            if zeros and any(zeros) and jnp.issubdtype(leaf.dtype, jnp.floating)
            else leaf
            for leaf, zeros in zip(leaves, pattern, strict=True)
        ],
    )
