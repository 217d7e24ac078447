"""Users' functions: carrying them through JAX's transformations, and explaining their faults."""

import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax


class Function(eqx.Module):
    """A callable as a pytree whose leaves are its arrays, so that plain `jax.jit` accepts it."""

    arrays: list[Any]
    structure: Any = eqx.field(static=True)
    rest: tuple[Any, ...] = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any]) -> None:
        leaves, self.structure = jax.tree.flatten(function)
        self.arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        self.rest = tuple(None if eqx.is_array(leaf) else _hashable(leaf) for leaf in leaves)

    @property
    def wrapped(self) -> Callable[..., Any]:
        """The callable itself, with the current arrays."""
        leaves = [
            array if other is None else other.value if isinstance(other, _Unhashable) else other
            for array, other in zip(self.arrays, self.rest, strict=True)
        ]
        return self.structure.unflatten(leaves)

    def __call__(self, *args: Any) -> Any:
        return self.wrapped(*args)


class _Unhashable:
    """An object that may change, such as a dataclass: each model that holds it compiles anew."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return _Unhashable(value)
    return value


def as_function(
    function: Callable[..., Any], name: str, arguments: tuple[str, ...], advice: str = ""
) -> Function:
    """Wraps `function`, having checked that it takes these arguments."""
    if isinstance(function, Function):
        return function
    try:
        inspect.signature(function).bind(*arguments)
    except ValueError:
        pass  # Some built-in callables have no signature to check.
    except TypeError:
        raise ValueError(
            f"{name} must be a function of ({', '.join(arguments)}), but takes "
            f"{inspect.signature(function)}. u is the row's input, or None without inputs: accept "
            f"it even if it is unused, as in `lambda {', '.join(arguments)}: ...`.{advice}"
        ) from None
    return Function(function)


def call_explaining(function: Callable[..., Any], name: str, *args: Any, u: Any) -> Any:
    """Calls a user's function, and says what to change if JAX cannot trace it."""
    try:
        return function(*args)
    except jax.errors.TracerBoolConversionError as error:
        raise ValueError(
            f"{name} branches on a traced value with Python's `if`, `and`, `min` or `max`. Use "
            "jnp.where, jnp.minimum or jax.lax.cond instead."
        ) from error
    except (
        jax.errors.TracerArrayConversionError,
        jax.errors.ConcretizationTypeError,
        jax.errors.TracerIntegerConversionError,
    ) as error:
        raise ValueError(f"{name} {_USE_JAX}") from error
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        if isinstance(error.__cause__, jax.errors.JAXTypeError):
            raise ValueError(f"{name} {_USE_JAX}") from error
        if u is None and "None" in str(error):
            raise ValueError(f"{name} reads u, which is None. Pass `inputs`. ({error})") from error
        shapes = jax.tree.map(lambda leaf: str(getattr(leaf, "shape", leaf)), args)
        raise ValueError(f"{name} failed on arguments of shapes {shapes}: {error}") from error


_USE_JAX = (
    "passes a traced value to NumPy, `math` or Python. Write it with jax.numpy: jnp.sin for np.sin "
    "or math.sin, jnp.array for np.array."
)
