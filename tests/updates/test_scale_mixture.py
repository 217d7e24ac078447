import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal

import kalmanjax as kj
from tests.updates import rig

YS = np.array([[0.5, -0.2], [6.0, 0.3], [np.nan, -3.1]])
SKEW = np.array([0.3, -0.1])
SCALES = np.exp(np.arange(-3.0, 15))


def heavy_tails(skew):
    weights = 0.5 * softmax(-np.log(SCALES) - 1 / SCALES)
    return [(0.5, 1, 1, 0)] + [(w, 1, s, s * skew) for w, s in zip(weights, SCALES, strict=True)]


def merged(m, P, y, H, R, components):
    """The moments and the log weights of a mixture of Kalman updates."""
    means, covs, scores = [], [], []
    for weight, prior_scale, noise_scale, offset in components:
        S, e = prior_scale * H @ P @ H.T + noise_scale * R, y - H @ m - offset
        K = prior_scale * P @ H.T @ np.linalg.inv(S)
        means.append(m + K @ e)
        covs.append(prior_scale * P - K @ S @ K.T)
        scores.append(np.log(weight) + multivariate_normal.logpdf(e, cov=S))
    weights = softmax(scores)
    cov = np.tensordot(weights, covs, 1) + np.cov(np.transpose(means), aweights=weights, ddof=0)
    return weights @ means, cov, np.array(scores)


def test_joint_mixture_with_skew(backend):
    outliers = []

    def absorb(m, P, y, H, R, seen):
        m, P, scores = merged(m, P, y, H, R, heavy_tails(SKEW[seen]))
        outliers.append(softmax(scores)[1:] @ (SCALES > 7))
        return m, P, logsumexp(scores)

    out = rig.run(kj.ScaleMixture(skew=SKEW), YS, backend)
    rig.assert_equal_to(out, rig.reference(absorb, YS))
    np.testing.assert_allclose(out.extras["outlier_probability"], outliers)


def test_correlated_sensors_one_by_one_with_skew(backend):
    outliers = []

    def absorb(m, P, y, H, R, seen):
        whiten = np.linalg.inv(np.linalg.cholesky(R))
        total = np.linalg.slogdet(whiten)[1]
        for value, slope, skew in zip(whiten @ y, whiten @ H, whiten @ SKEW[seen], strict=True):
            m, P, scores = merged(m, P, value, slope[None], np.eye(1), heavy_tails(skew))
            outliers.append(softmax(scores)[1:] @ (SCALES > 7))
            total += logsumexp(scores)
        return m, P, total

    out = rig.run(kj.ScaleMixture(per_sensor=True, skew=SKEW), YS, backend)
    rig.assert_equal_to(out, rig.reference(absorb, YS))
    np.testing.assert_allclose(out.extras["outlier_probability"].ravel(), np.insert(outliers, 4, 0))


def test_outliers_and_manoeuvres():
    shares = []

    def absorb(m, P, y, H, R, seen):
        components = [(0.94, 1, 1, 0), (0.05, 1, 50, 0), (0.01, 50, 1, 0)]
        m, P, scores = merged(m, P, y, H, R, components)
        shares.append(softmax(scores)[1:])
        return m, P, logsumexp(scores)

    out = rig.run(kj.ScaleMixture.outliers_and_manoeuvres(), YS, "native")
    rig.assert_equal_to(out, rig.reference(absorb, YS))
    found = np.c_[out.extras["outlier_probability"], out.extras["manoeuvre_probability"]]
    np.testing.assert_allclose(found, shares)


def test_single_precision_with_a_vague_prior_and_a_sharp_sensor(backend):
    F, H = block_diag([[1.0, 1], [0, 1]], 1), np.array([[1.0, 0, 0], [1, 0, 1]])
    ys = np.arange(1, 7)[:, None] * [0.5, 0.5] + [0, 1]
    ys += 1e-3 * np.random.default_rng(0).normal(size=ys.shape)
    ys[4, 0] += 1
    single, double = (
        kj.filter(
            kj.Model(kj.Gaussian(np.zeros(3, dtype), 1e6), F, 1e-8, H, 1e-6),
            kj.robust(),
            ys.astype(dtype),
            backend=backend if dtype == np.float32 else "native",
        )
        for dtype in (np.float32, np.float64)
    )
    assert single.mean.dtype == np.float32
    ours, exact = (np.linalg.norm(np.asarray(out.chol), axis=2) for out in (single, double))
    np.testing.assert_allclose(ours, exact, rtol=1e-2)
    assert (np.abs(np.asarray(single.mean) - np.asarray(double.mean)) < 0.05 * exact).all()


def test_negative_residual_is_kept_where_the_noise_covers_it():
    """This rule gives `x²` the variance -1/2, which the smallest scale does not cover."""
    rule = kj.Unscented(kappa=-0.5)

    def square(x, u):
        return jnp.stack([x[0] + x[0] ** 2])

    def run(nominal):
        model = kj.Model(kj.Gaussian(0.0, 0.5), 1.0, 0.5, square, 1.0)
        update = kj.ScaleMixture(nominal, per_sensor=True)
        return kj.filter(model, kj.GaussianFilter(rule=rule, update=update), [2.0])

    kept, dropped = run(1.0), run(0.5)
    np.testing.assert_allclose([kept.mean[0, 0], kept.chol[0, 0, 0] ** 2], [2 / 3, 1 / 3])
    assert (kept.extras["dropped_terms"][0], dropped.extras["dropped_terms"][0]) == (0, 1)
