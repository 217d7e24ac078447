import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import chi2

import kalmanjax as kj
from kalmanjax.filters.fading import _chi_square_tail
from tests import problems


def summary(out):
    return np.r_[np.asarray(out.mean)[-1], np.asarray(out.cov)[-1][np.triu_indices(2)]]


def test_pinned_scalar_and_its_reductions(backend):
    def run(method, process=0.1):
        out = kj.filter(problems.level(process=process), method, [0.5, 6, 6.5], backend=backend)
        np.testing.assert_array_equal(np.asarray(out.extras["fading_factor"])[0], 1)
        found = np.ravel(out.mean)[-1], np.ravel(out.cov)[-1]
        return np.r_[found, np.ravel(out.extras["fading_factor"])[1:], np.asarray(out.nis)[:2]]

    def single(significance):
        return kj.GaussianFilter(fading=kj.StrongTracking(significance=significance))

    for method, expected in [
        (single(1.0), [6.4031343705, 0.8843257748, 30.3675047175, 8.0163287482]),
        (kj.mstsckf(), [6.0897509754, 0.5100920906, 25.6597367857, 1]),
        (single(0.0), [3.7821576763, 0.3262201146, 1, 1]),
        (kj.mstsckf(significance=0.0), [3.7821576763, 0.3262201146, 1, 1]),
    ]:
        expected = [*expected, 0.1190476190, 20.2768468091]
        np.testing.assert_allclose(run(method), expected, atol=1e-9, rtol=0)
    np.testing.assert_allclose(run(single(0.05), 0.0), run(kj.mstsckf(), 0.0), rtol=1e-12)


MULTIPLE = [3.0577808775, 0.0805329488, 0.0371042773, -0.0027182839, 0.0102647327]
SCALED = kj.GaussianFilter(fading=kj.MultipleFading(scaled_inverse=True))


@pytest.mark.parametrize(
    ("method", "expected", "factor"),
    [
        (
            kj.stsckf(),
            [3.0181415501, 0.0650131678, 0.0279122816, 0.0000620397, 0.0099435301],
            18.4301593139,
        ),
        (kj.mstsckf(), MULTIPLE, [43.1194148197, 1.3685509025]),
        (SCALED, MULTIPLE, [43.1194148197, 1.3685509025]),
    ],
    ids=["single", "multiple", "scaled inverse of an invertible H"],
)
def test_pinned_pendulum(method, expected, factor, backend):
    out = kj.filter(
        problems.pendulum(), method, [[1.2, 0.4], [3, 0.3], [3.1, 0.2]], backend=backend
    )
    np.testing.assert_allclose(summary(out), expected, atol=1e-9, rtol=0)
    ones = np.ones_like(factor)
    np.testing.assert_allclose(out.extras["fading_factor"], [ones, factor, ones], atol=1e-9, rtol=0)


def test_pinned_wide_sensor(backend):
    model = kj.Model(kj.Gaussian([0.0, 0.0], [1.0, 4.0]), np.eye(2), 0.0, [1.0, 2.0], 1.0)
    out, scaled = (
        kj.filter(model, m, [1.0, 12.0], backend=backend) for m in (kj.mstsckf(), SCALED)
    )
    found = np.r_[np.asarray(out.extras["fading_factor"])[1], summary(out)[:2], summary(scaled)[:2]]
    expected = [2.63294788, 22.3800569801, -1.5627365983, 6.5947873014, -1.4820758518, 6.3883082136]
    np.testing.assert_allclose(found, expected, atol=1e-9, rtol=0)


def reference(fading, ys, m0, P0, F, Q, H, R):
    """Covariance form, with the missing sensors cut out. Returns means and the log likelihood."""
    m, P, V, means, total = m0, P0, np.full(R.shape, np.nan), [], 0.0
    for y in ys:
        m, moved = F @ m, F @ P @ F.T
        P, seen = moved + Q, ~np.isnan(y)
        if seen.any():
            block, e, h = np.ix_(seen, seen), (y - H @ m)[seen], H[seen]
            r, ee = R[block], np.outer(e, e)
            total += problems.kalman_filter([y], m, P, np.eye(len(m)), 0 * Q, H, R)[2]
            nis = e @ np.linalg.solve(h @ P @ h.T + r, e)
            fired = fading.significance is None or nis > chi2.isf(fading.significance, len(e))
            if fired or not fading.gated_memory:
                rho = fading.forgetting
                V[block] = np.where(np.isnan(V[block]), ee, (rho * V[block] + ee) / (1 + rho))
            if fired and isinstance(fading, kj.StrongTracking):
                factor = np.trace(V[block] - h @ Q @ h.T - r) / np.trace(h @ moved @ h.T)
                P = max(1, factor) * moved + Q
            elif fired:
                known = np.diag(P) == 0
                E, W = np.diag(1.0 * ~known), np.eye(len(e))
                if fading.scaled_inverse:
                    E, W = np.diag(np.sqrt(np.diag(P))), np.linalg.inv(np.linalg.cholesky(r))
                inverse = E @ np.linalg.pinv(W @ h @ E, rcond=1e-10) @ W
                needed = np.diag(inverse @ (V[block] - r) @ inverse.T)
                factors = np.maximum(1, needed / (np.diag(P) + known))
                factors[list(fading.unmeasured)] = factors.max()
                P = P * np.sqrt(np.outer(factors, factors))
            (m,), (P,), _ = problems.kalman_filter([y], m, P, np.eye(len(m)), 0 * Q, H, R)
        means.append(m)
    return np.array(means), total


@pytest.mark.parametrize(
    "build",
    [
        lambda rho: kj.StrongTracking(rho),
        lambda rho: kj.MultipleFading(rho, 0.2, unmeasured=[1], gated_memory=True),
        lambda rho: kj.MultipleFading(rho, None, scaled_inverse=True),
    ],
    ids=["single", "shared and gated", "scaled"],
)
def test_gaps_singular_covariances_and_gradients(build):
    """The last state is known exactly, and the third sensor is a multiple of the first."""
    rng = np.random.default_rng(1)
    system = problems.random_linear(rng, 3, 3)
    system["m0"][:], system["H"][2] = 0, 3 * system["H"][0]
    for name in ("P0", "Q"):
        system[name][2] = system[name][:, 2] = 0
    system["F"][2, :2] = 0
    ys = 4 * rng.normal(size=(12, 3))
    ys[0], ys[3], ys[1, 0], ys[5, 1], ys[8, 1:] = 0, np.nan, np.nan, np.nan, np.nan

    def scaled(scale):
        return system | {"H": scale * system["H"]}

    def loss(point):
        method = kj.GaussianFilter(fading=build(point[0]))
        out = kj.filter(problems.linear_model(**scaled(point[1])), method, ys)
        return out.log_likelihood + out.mean.sum(), out

    def expected_loss(point):
        means, log_likelihood = reference(build(point[0]), ys, **scaled(point[1]))
        return log_likelihood + means.sum()

    point = np.array([0.9, 1.0])
    slopes, out = jax.jit(jax.grad(loss, has_aux=True))(point)
    means, log_likelihood = reference(build(0.9), ys, **system)
    assert np.max(np.asarray(out.extras["fading_factor"])) > 2
    np.testing.assert_allclose(out.mean, means, atol=1e-9)
    np.testing.assert_allclose(out.log_likelihood, log_likelihood, rtol=1e-10)
    steps = 1e-6 * np.eye(2)
    differences = [(expected_loss(point + h) - expected_loss(point - h)) / 2e-6 for h in steps]
    np.testing.assert_allclose(slopes, differences, rtol=1e-5)


def test_float32_with_negative_weights_and_a_robust_update():
    def run(dtype):
        model = problems.pendulum(prior=kj.Gaussian(np.array([1, 0.5], dtype), 0.1))
        method = kj.GaussianFilter(kj.Unscented(kappa=-0.5), kj.Huber(), kj.StrongTracking())
        return kj.filter(model, method, np.array([[1.2, 0.4], [3, 0.3], [1e30, 0.2]], dtype))

    single, double = run(np.float32), run(np.float64)
    assert single.mean.dtype == np.float32
    assert 2.5 < summary(double)[0] < 3.5
    np.testing.assert_allclose(summary(single), summary(double), atol=1e-5)


def test_gate_is_the_chi_square_test():
    observed = np.tril(np.ones((7, 7), bool))
    nis = np.array([0.0, 0.3, 3.8415, 20.0, 300.0, np.inf])
    found = jax.jit(jnp.vectorize(_chi_square_tail, signature="(),(m)->()"))(
        nis[:, None], observed[None]
    )
    np.testing.assert_allclose(found, chi2.sf(nis[:, None], np.arange(1, 8)), rtol=1e-12)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: kj.mstsckf(significance=95), "false alarms, must be .* at most 1"),
        (lambda: kj.stsckf(forgetting=-0.1), "forgetting must be at least 0"),
        (lambda: kj.StrongTracking(gated_memory=True), "needs a gate"),
        (lambda: kj.init(problems.level(), kj.mstsckf(unmeasured=[1])), "only 1 components"),
    ],
)
def test_mistakes(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
