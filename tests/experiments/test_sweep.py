import types

import jax
import numpy as np
import pytest

import kalmanjax as kj
from kalmanjax.experiments import chunks
from tests.problems import level

KEY = jax.random.key(0)


def decaying(rate, noise=1.0, steps=6):
    model = kj.Model(kj.Gaussian(0.0, 1.0), lambda x, u: rate * x, 1.0, 1.0, noise)
    return kj.Scenario(model, steps), {"EKF": kj.ekf()}


def riccati(rate, noise, steps):
    variances = [1.0]
    for _ in range(steps):
        variances.append(1 / (1 / (rate**2 * variances[-1] + 1) + 1 / noise))
    return np.array(variances[1:])


@pytest.fixture
def traces(monkeypatch):
    """Grows by one whenever a method's loop is traced."""
    seen, original = [], chunks.filter_run
    monkeypatch.setattr(chunks, "filter_run", lambda *a: seen.append(1) or original(*a))
    return seen


def test_closed_over_numbers_share_a_compilation_and_shapes_may_change(traces):
    grid = {"rate": np.array([0.0, 0.5, 1.0]), "steps": [4, 6], "noise": [1, 4]}
    result = kj.sweep(decaying, grid, runs=20_000, key=KEY)
    assert len(traces) == 2
    assert result.rmse.dims == ("rate", "steps", "noise", "filter", "step", "state")
    for rate, steps, noise in [(0.0, 4, 1), (0.5, 6, 4), (1.0, 4, 4)]:
        rmse = result.rmse.sel(rate=rate, steps=steps, noise=noise).values.ravel()
        np.testing.assert_allclose(rmse[:steps] ** 2, riccati(rate, noise, steps), rtol=0.04)
        assert np.isnan(rmse[steps:]).all()
    alone = kj.monte_carlo(*decaying(0.5, 4), runs=20_000, key=KEY)["EKF"]
    np.testing.assert_allclose(result.armse.sel(rate=0.5, steps=6, noise=4)[0], alone.armse, 1e-12)


def test_a_function_that_cannot_take_a_traced_number_still_works():
    def build(rate):
        model = kj.Model(kj.Gaussian(0.0, 1.0), lambda x, u: np.cos(rate) * x, 1.0, 1.0, 1.0)
        return kj.Scenario(model, 3), {"EKF": kj.ekf()}

    result = kj.sweep(build, {"rate": [0.0, 1.5]}, runs=20_000, key=KEY)
    expected = [riccati(np.cos(rate), 1, 3) for rate in (0.0, 1.5)]
    np.testing.assert_allclose(result.rmse.squeeze() ** 2, expected, rtol=0.04)


def mistuned(believed, name="other"):
    return kj.Scenario(level(), 7), {"right": kj.ekf(), name: (believed, kj.ekf())}


def test_objects_labels_differences_and_bounds(traces):
    result = kj.sweep(
        mistuned,
        {"believed": {"same": level(), "vague": level(sensor=9.0)}, "name": ["b", "a"]},
        runs=100,
        key=KEY,
        baseline="right",
        bound=lambda scenario: types.SimpleNamespace(cov=np.ones((7, 1, 1)) / 4, is_bound=True),
    )
    assert len(traces) == 1
    assert result["filter"].values.tolist() == ["right", "b", "a"]
    gaps = result.armse_difference.sel(name="a", state="x0")
    assert gaps.sel(believed="same", filter="a") == 0 < gaps.sel(believed="vague", filter="a")
    assert gaps.sel(filter="b").isnull().all()
    assert (result.bound_rmse == 0.5).all()


def test_a_sweep_resumes_and_refuses_another(tmp_path, monkeypatch):
    def run(build=decaying, rates=(0.1, 0.2, 0.3), **options):
        return kj.sweep(build, {"rate": rates}, runs=60, key=KEY, chunk_size=20, **options)

    expected, path = run(), tmp_path / "sweep.json"
    launched, original = [], chunks.simulate_chunk

    def interrupted(*arguments):
        launched.append(1)
        if len(launched) == 7:
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(chunks, "simulate_chunk", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=path, checkpoint_every=0)
    assert run(checkpoint=path).identical(expected)
    assert len(launched) - 7 < 9
    with pytest.raises(kj.CheckpointError, match="grid"):
        run(rates=(0.1, 0.2, 0.4), checkpoint=path)
    with pytest.raises(kj.CheckpointError, match="a number or a function"):
        run(lambda rate: decaying(rate, 1 + 1e-12), checkpoint=path)


@pytest.mark.parametrize(
    ("build", "grid", "message"),
    [
        (decaying, {}, "grid must name"),
        (decaying, {"rate": []}, "is empty"),
        (decaying, {"rate": 0.5}, "list of values"),
        (decaying, {"rate": [1, 1.0]}, "repeats"),
        (decaying, {"speed": [1]}, "build must be a function of"),
        (decaying, {"rate": [1], "noise": [1, -1]}, "negative variance"),
        (lambda step: None, {"step": [1]}, "the result uses"),
        (lambda rate: None, {"rate": [1]}, r"must return \(scenario, methods\)"),
    ],
)
def test_bad_grids_are_refused_before_compiling(build, grid, message, traces):
    with pytest.raises(ValueError, match=message):
        kj.sweep(build, grid, runs=10, key=KEY)
    assert not traces
