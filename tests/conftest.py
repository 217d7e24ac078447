import jax
import pytest

jax.config.update("jax_enable_x64", True)


@pytest.fixture(params=["native", "xla"])
def backend(request):
    return request.param
