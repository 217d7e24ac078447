"""`scan`, the one entry point."""

import os
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, Literal, TypeVar, get_args

import jax
from jax.extend import core

from kalmanjax.lanes import derivatives, jaxprs, launch  # noqa: F401 (derivatives registers rules)
from kalmanjax.lanes.graph import Unsupported
from kalmanjax.lanes.primitive import decline
from kalmanjax.lanes.program import Scan, scan_p

Backend = Literal["auto", "native", "xla"]
Carry = TypeVar("Carry")

_enclosing: ContextVar[str] = ContextVar("backend of the scan being traced", default="auto")


def scan(
    step: Callable[[Carry, Any], tuple[Carry, Any]],
    init: Carry,
    xs: Any = None,
    *,
    length: int | None = None,
    reverse: bool = False,
    backend: Backend = "auto",
) -> tuple[Carry, Any]:
    """`jax.lax.scan`, which on a CPU runs as one native loop with a mapped run in each vector lane.

    Args:
        step: A function from `carry, x` to `carry, y`.
        init: The first carry.
        xs: What to scan over, along the leading axis of each leaf.
        length: The number of steps, if `xs` does not give it.
        reverse: Whether to start from the last row.
        backend: `"auto"` falls back to XLA when the step cannot be compiled or is too large to
            gain; `"native"` raises a `ValueError` that names the cause; `"xla"` is `lax.scan`.
            The environment variable `KALMANJAX_BACKEND` takes the place of `"auto"`, and its value
            `xla` overrides `"native"` too. A scan inside another's step takes `"auto"` to mean the
            outer one's choice, and if it is mapped, it has the lanes and the outer one stays on XLA.

    Example:
        >>> from kalmanjax import lanes
        >>> total, _ = lanes.scan(lambda c, x: (c + x, None), 0.0, jnp.arange(4.0))
        >>> float(total)
        6.0
    """

    def on_xla(init: Carry, xs: Any) -> tuple[Carry, Any]:
        token = _enclosing.set(backend)
        try:
            return jax.lax.scan(step, init, xs, length=length, reverse=reverse)
        finally:
            _enclosing.reset(token)

    backend = chosen(backend)
    if backend == "xla" or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return on_xla(init, xs)

    # Tracing `lax.scan` itself brings its checks, its messages and its promotion of the carry.
    closed, shapes = jax.make_jaxpr(on_xla, return_shape=True)(init, xs)
    values = zip(closed.jaxpr.constvars, closed.consts, strict=True)
    concrete = {var: value for var, value in values if not isinstance(value, jax.core.Tracer)}
    eqns = [
        _native(eqn, concrete, backend == "native") if eqn.primitive.name == "scan" else eqn
        for eqn in closed.jaxpr.eqns
    ]
    results = jax.core.eval_jaxpr(
        closed.jaxpr.replace(eqns=eqns), closed.consts, *jax.tree.leaves((init, xs))
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def chosen(backend: Any) -> Any:
    """The back end that a scan would take here, given the environment and any enclosing scan."""
    setting = os.environ.get("KALMANJAX_BACKEND") or "auto"
    for name, value in (("backend", backend), ("KALMANJAX_BACKEND", setting)):
        if not isinstance(value, str) or value not in get_args(Backend):
            raise ValueError(f'{name} must be "auto", "native" or "xla", but is {value!r}.')
    backend = _enclosing.get() if backend == "auto" else backend
    return setting if backend == "auto" or setting == "xla" else backend


def _holds_mapped_scan(jaxpr: Any) -> bool:
    return any(
        eqn.params["scan"].runs > 1
        if eqn.primitive is scan_p
        else any(map(_holds_mapped_scan, core.jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )


def _native(eqn: Any, concrete: dict[Any, Any], required: bool) -> Any:
    """Our equation for one of `lax.scan`. Concrete constants move into the step, where they fold."""
    step, (consts, carries) = eqn.params["jaxpr"], jaxprs.scan_counts(eqn.params)
    if _holds_mapped_scan(step.jaxpr):
        return eqn
    try:
        if step.effects:
            raise Unsupported(f"the step has side effects ({', '.join(map(str, step.effects))})")
        launch.check_size(step, required)
    except Unsupported as cause:
        decline(cause, required)
        return eqn
    except core.InconclusiveDimensionOperation:  # symbolic shapes, which only jax.export has
        return eqn

    bound, variables, operands = [], [], []
    for position, (var, atom) in enumerate(zip(step.jaxpr.invars, eqn.invars, strict=True)):
        value = atom.val if isinstance(atom, core.Literal) else concrete.get(atom)
        if position < consts and value is not None:
            bound.append((var, value))
        else:
            variables.append(var)
            operands.append(atom)
    program = Scan(
        step=jaxprs.rewired(step, variables, step.jaxpr.outvars, bound),
        consts=consts - len(bound),
        returned=(True,) * carries,
        length=eqn.params["length"],
        reverse=eqn.params["reverse"],
        required=required,
        mapped=((),) * len(operands),
    )
    return eqn.replace(primitive=scan_p, invars=operands, params={"scan": program})
