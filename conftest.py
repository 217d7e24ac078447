"""Settings for the tests, and for the examples in docstrings and docs."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kalmanjax as kj

# Compiling is most of the tests' time. These cut XLA's share; the native path is unchanged.
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version_info__ < (0, 11):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(params=["native", "xla"])
def backend(request):
    return request.param


@pytest.fixture
def standard_promotion():
    """For peers and users' examples, which are not written for JAX's strict modes."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture(autouse=True, scope="session")
def _example_names(doctest_namespace):
    doctest_namespace.update(kj=kj, jax=jax, jnp=jnp, np=np)
