import numpy as np
import pytest
from scipy import stats

import kalmanjax as kj
from tests.updates import rig
from tests.updates.rig import NAN

ONE_ROW = np.array([[3.0, -1.0], [NAN, NAN], [NAN, NAN]])
KNOWN_STATE = {"P0": 0.0, "Q": 0.0}


def test_adaptive_noise_under_correlation_and_gaps(backend):
    ys = np.array([[2.5, -2.2], [NAN, 3.0], [0.3, 1.1]])
    dof, estimate = 7.0, rig.CORRELATED

    def absorb(m, P, y, H, R, seen):
        nonlocal dof, estimate
        before = estimate[np.ix_(seen, seen)]
        dof, scatter = 0.9 * dof + 1, 0
        for _ in range(10):
            S = H @ P @ H.T + ((dof - 1) * before + scatter) / dof
            K = P @ H.T @ np.linalg.inv(S)
            mean, cov = m + K @ (y - H @ m), P - K @ S @ K.T
            scatter = np.outer(y - H @ mean, y - H @ mean) + H @ cov @ H.T
        regression = estimate[:, seen] @ np.linalg.inv(before)
        estimate = estimate + regression @ (scatter - before) @ regression.T / dof
        return mean, cov, 0

    out = rig.run(kj.AdaptiveNoise(0.9), ys, backend)
    rig.assert_equal_to(out, rig.reference(absorb, ys)[:2])
    np.testing.assert_allclose(out.extras["noise_cov"][-1], estimate)


@pytest.mark.parametrize(
    "update",
    [kj.AdaptiveNoise(1.0, noise_dof=9.0), kj.Hyperbolic(nominal=1.0)],
    ids=["adaptive", "hyperbolic"],
)
def test_bound_is_tight_when_only_the_covariance_is_unknown(update):
    expected = stats.multivariate_t.logpdf(ONE_ROW[0], shape=9 / 8 * rig.CORRELATED, df=8)
    out = rig.run(update, ONE_ROW, "native", **KNOWN_STATE)
    assert out.log_likelihood == pytest.approx(expected, abs=1e-10)


def test_bound_is_tight_when_only_the_scale_is_unknown():
    update = kj.Hyperbolic(nominal=0.0, noise_dof=None, infer_nominal=False)
    expected = stats.multivariate_t.logpdf(ONE_ROW[0], shape=rig.CORRELATED, df=4)
    out = rig.run(update, ONE_ROW, "native", **KNOWN_STATE)
    assert out.log_likelihood == pytest.approx(expected, abs=1e-10)


def test_bound_with_skew_is_tight_too():
    options = rig.EVERY_OPTION | {"skew": [0.5, 0.5]}
    update = kj.Hyperbolic(nominal=0.0, noise_dof=1e8, per_sensor=True, **options)
    ys, density, _ = rig.first_row_density(update, "native", **KNOWN_STATE)
    near = np.abs(ys) < 10
    logs = np.linspace(-6, 10, 500)[:, None]
    weights = stats.invgamma.pdf(np.exp(logs), 2, scale=2) * np.exp(logs)
    normals = stats.norm.pdf(ys[near], 0.5 * np.exp(logs), np.exp(logs / 2))
    np.testing.assert_allclose(
        density[near], np.trapezoid(weights * normals, logs, axis=0), rtol=1e-5
    )


@pytest.mark.parametrize("variant", ["nig", "k"])
def test_bound_lies_below_the_density_everywhere(variant):
    delta, omega, eta = {"nig": (-0.5, 2, 2), "k": (2, 0, 2)}[variant]
    ys, bound, _ = rig.first_row_density(kj.Hyperbolic(variant), "native", **KNOWN_STATE)
    logs = np.linspace(-15, 6, 500)[:, None]
    weights = np.exp(delta * logs - omega * np.exp(-logs) - eta * np.exp(logs))
    outliers = np.sum(weights * stats.t.pdf(ys, 9, scale=np.exp(logs / 2)), axis=0) / weights.sum()
    ratios = bound / (0.5 * stats.t.pdf(ys, 9) + 0.5 * outliers)
    assert ratios.max() < 1 and ratios[np.abs(ys) < 3].min() > 0.35


def test_one_iteration_of_k_is_the_plain_filter_with_less_noise(backend):
    model = kj.Model(kj.Gaussian(0.0, 1.0), 1.0, 0.1, 1.0, 1.0)
    method = kj.GaussianFilter(update=kj.Hyperbolic("k", noise_dof=None, iterations=1))
    out = kj.filter(model, method, [2.0], backend=backend)
    gain = 1.1 / (1.1 + 1 / 1.5)
    np.testing.assert_allclose(np.r_[out.mean[0], out.cov[0, 0]], [2 * gain, gain / 1.5])


def test_one_sensor_alone_is_the_joint_update():
    joint, alone = (
        rig.scalar(kj.Hyperbolic(per_sensor=each, **rig.EVERY_OPTION), [0.5, 8, 0.7], "native")
        for each in (False, True)
    )
    rig.assert_equal_to(joint, (alone.mean, rig.covs(alone), alone.log_likelihood))
    outliers = alone.extras["outlier_probability"]
    np.testing.assert_allclose(joint.extras["outlier_probability"], outliers[:, 1])
    assert outliers[1, 1] > 0.99 and (outliers[:, 0] == 0).all()
