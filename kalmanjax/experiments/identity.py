"""Telling whether a checkpoint belongs to an experiment.

Settings must always agree. Under the same software, so must a digest of everything that the
experiment computes. That digest changes with any release, so under other software the first runs
are repeated instead, and must give the results that were saved, as far as rounding allows.
"""

import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import Array

from kalmanjax.compiling import compiled
from kalmanjax.experiments import chunks
from kalmanjax.experiments.checkpoints import Record
from kalmanjax.experiments.experiment import Experiment
from kalmanjax.experiments.scenario import draw
from kalmanjax.experiments.witnesses import first_to_disagree
from kalmanjax.inference.recordings import working_dtype


def identify(experiment: Experiment) -> dict[str, Any]:
    """What a checkpoint stores about its experiment."""
    return {
        "settings": _settings(experiment),
        "software": _software(),
        "digests": _digests(experiment),
    }


def mismatch(experiment: Experiment, record: Record) -> str | None:
    """How the record's experiment differs from this one, if it does."""
    saved = record.identity
    for name, value in _settings(experiment).items():
        if saved["settings"].get(name) != value:
            return f"it has {name} = {saved['settings'].get(name)}, and this one has {value}"
    if saved["software"] == _software():
        for part, digest in _digests(experiment).items():
            if saved["digests"].get(part) != digest:
                return f"a number or a function differs in {part}"
        return None
    if (method := first_to_disagree(experiment, record)) is not None:
        return (
            f"the first runs of {method!r} give other results. A number or a function differs, or "
            f"else the software does: it was written by {saved['software']}"
        )
    return None


def _settings(experiment: Experiment) -> dict[str, Any]:
    return {
        "runs": experiment.runs,
        "steps": experiment.scenario.steps,
        "key": experiment.seed.data.tolist(),
        "dtype": working_dtype(experiment.scenario.model).name,
        "methods": sorted(experiment.entries),
        "groups": [list(members) for members in experiment.groups.values()],
        "scores": list(experiment.scores),
        "drop_lost": experiment.scoring.drop_lost,
        "keep_runs": experiment.keep_runs,
    }


@functools.cache
def _software() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    code = hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()
    return f"kalmanjax with source {code[:12]}, JAX {jax.__version__}, {jax.default_backend()}"


def _digests(experiment: Experiment) -> dict[str, str]:
    def digest(program: Callable[..., Array], *arguments: Any) -> str:
        leaves = jax.tree.leaves((program(*arguments), arguments))
        return _hash(*(leaf for leaf in leaves if _is_numeric(leaf))).hex()

    truth, seed = experiment.truth_source, experiment.seed
    digests = {"the scenario": digest(_truth_program, truth, seed)}
    for name, source in experiment.entry_sources.items():
        part = f"the method {name!r}, its model, the scores or the rule for lost runs"
        digests[part] = digest(_method_program, truth, source, experiment.scoring, seed)
    return digests


# These two are compiled for the cache alone: points of a sweep that share code are traced once.
@compiled
def _truth_program(truth: chunks.TruthSource, seed: chunks.Seed) -> Array:
    return _program(lambda: draw(*truth(), seed.keys(jnp.uint32(0))[0], "xla"))


@compiled
def _method_program(
    truth: chunks.TruthSource,
    source: chunks.EntrySource,
    scoring: chunks.Scoring,
    seed: chunks.Seed,
) -> Array:
    truth_key, method_key = seed.keys(jnp.uint32(0))
    run = draw(*truth(), truth_key, "xla")
    return _program(lambda: chunks.score_run(source, scoring, run, method_key, "xla"))


def _program(function: Callable[[], Any]) -> Array:
    """A digest of what `function` computes, with every constant but no names or addresses."""

    @functools.cache
    def of_jaxpr(jaxpr: Jaxpr) -> bytes:
        numbers: dict[Any, int] = {}

        def label(atom: Any) -> Any:
            if isinstance(atom, Literal):
                return _hash(atom.val, str(atom.aval))
            return f"{numbers.setdefault(atom, len(numbers))} {atom.aval}"

        parts = [label(variable) for variable in (*jaxpr.constvars, *jaxpr.invars)]
        for equation in jaxpr.eqns:
            parts += [equation.primitive.name, *map(label, [*equation.invars, *equation.outvars])]
            parts += [of(value) for key, value in sorted(equation.params.items()) if key != "name"]
        return _hash(*parts, *map(label, jaxpr.outvars))

    def of(value: Any) -> Any:
        if isinstance(value, ClosedJaxpr):
            known = [const for const in value.consts if not isinstance(const, jax.core.Tracer)]
            return _hash(of_jaxpr(value.jaxpr), *known)
        if isinstance(value, Jaxpr):
            return of_jaxpr(value)
        if isinstance(value, tuple | list):
            return _hash(*map(of, value))
        if isinstance(value, set | frozenset):
            return _hash(*sorted(map(repr, value)))
        if _is_numeric(value):
            return value
        return "" if callable(value) else re.sub(r"0x[0-9a-fA-F]+", "", repr(value))

    return jnp.asarray(np.frombuffer(of(jax.make_jaxpr(function)()), np.uint8))


def _is_numeric(value: Any) -> bool:
    return isinstance(value, jax.Array | np.ndarray | np.generic | float | int)


def _hash(*parts: Any) -> bytes:
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, str):
            part = part.encode()
        elif not isinstance(part, bytes):
            if isinstance(part, jax.Array) and jnp.issubdtype(part.dtype, jax.dtypes.prng_key):
                # Its bits must be read now, even under a trace.
                with jax.ensure_compile_time_eval():
                    part = jax.random.key_data(part)
            part = np.asarray(part).tobytes()
        digest.update(len(part).to_bytes(8, "little") + part)
    return digest.digest()
