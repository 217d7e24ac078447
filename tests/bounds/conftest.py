import jax
import pytest


@pytest.fixture(autouse=True, scope="module")
def compile_quickly():
    """These programs are long to optimise and short to run."""
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
