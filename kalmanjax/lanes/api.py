"""`scan`, the one entry point."""

import os
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, Literal, TypeVar, get_args

import jax
from jax.extend import core

from kalmanjax.lanes import cost, derivatives, jaxprs  # noqa: F401 (derivatives registers rules)
from kalmanjax.lanes.graph import Unsupported
from kalmanjax.lanes.primitive import decline
from kalmanjax.lanes.program import Scan, scan_p

Backend = Literal["auto", "native", "xla"]
Carry = TypeVar("Carry")

_enclosing = ContextVar("backend", default="auto")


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
            In place of `"auto"` comes the choice of an enclosing scan, or else the environment
            variable `KALMANJAX_BACKEND`, whose value `xla` overrides `"native"` too.

    Example:
        >>> from kalmanjax import lanes
        >>> total, _ = lanes.scan(lambda c, x: (c + x, None), 0.0, jnp.arange(4.0))
        >>> float(total)
        6.0
    """

    def on_xla(init: Carry, xs: Any) -> tuple[Carry, Any]:
        return jax.lax.scan(step, init, xs, length=length, reverse=reverse)

    backend = chosen(backend)
    token = _enclosing.set(backend)
    try:
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return on_xla(init, xs)
        # Tracing `lax.scan` itself brings its checks, its messages and its promotion of the carry.
        closed, shapes = jax.make_jaxpr(on_xla, return_shape=True)(init, xs)
    finally:
        _enclosing.reset(token)
    values = zip(closed.jaxpr.constvars, closed.consts, strict=True)
    concrete = {var: value for var, value in values if not isinstance(value, jax.core.Tracer)}
    eqns = [
        _replacement(eqn, concrete, backend) if eqn.primitive.name == "scan" else eqn
        for eqn in closed.jaxpr.eqns
    ]
    operands = jax.tree.leaves((init, xs))
    results = jax.core.eval_jaxpr(closed.jaxpr.replace(eqns=eqns), closed.consts, *operands)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def chosen(backend: Any) -> Any:
    """The back end that a scan would take here, given the environment and any enclosing scan."""
    setting = os.environ.get("KALMANJAX_BACKEND") or "auto"
    for name, value in (("backend", backend), ("KALMANJAX_BACKEND", setting)):
        if not isinstance(value, str) or value not in get_args(Backend):
            raise ValueError(f'{name} must be "auto", "native" or "xla", but is {value!r}.')
    asked = (backend, _enclosing.get(), setting)
    return "xla" if setting == "xla" else next((name for name in asked if name != "auto"), "auto")


def _may_compile(step: Any, carries: int, backend: str) -> bool:
    """What can be told before the dead outputs are known."""
    inner = (eqn.params["scan"] for eqn in jaxprs.equations(step.jaxpr) if eqn.primitive is scan_p)
    if backend == "xla" or any(scan.runs != 1 for scan in inner):  # those have the lanes already
        return False
    try:
        if step.effects:
            raise Unsupported(f"the step has side effects ({', '.join(map(str, step.effects))})")
        cost.check(step, [k < carries for k in range(len(step.out_avals))], backend == "native")
    except Unsupported as cause:
        decline(cause, backend == "native")
        return False
    except core.InconclusiveDimensionOperation:  # symbolic shapes, which only jax.export has
        return False
    return True


def _replacement(eqn: Any, concrete: dict[Any, Any], backend: str) -> Any:
    """Our equation for one of `lax.scan`. Concrete constants move into the step, to fold."""
    step, (consts, carries) = eqn.params["jaxpr"], jaxprs.scan_counts(eqn.params)
    native = _may_compile(step, carries, backend)
    if not native and not jaxprs.split_invariant(step, consts):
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
        required=backend == "native",
        mapped=((),) * len(operands),
    )
    primitive = scan_p if native else _OnXla("on_xla")
    return eqn.replace(primitive=primitive, invars=operands, params={"scan": program})


class _OnXla(core.Primitive):
    """Becomes `lax.scan` as soon as it is bound, so that JAX's own derivatives apply."""

    multiple_results = True

    def bind(self, *operands: Any, **params: Any) -> list[Any]:
        return params["scan"].on_xla(*operands)
