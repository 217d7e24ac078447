import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

import kalmanjax as kj
from tests import problems

STEPS, NAN = 6, np.nan
RNG = np.random.default_rng(0)
F, Q, P0, M0 = np.array([[1, 0.5], [-0.2, 0.9]]), np.diag([0.1, 0.3]), np.eye(2), np.ones(2)
H = RNG.normal(size=(STEPS, 2, 2))
R = np.array([problems.random_covariance(RNG, 2) for _ in range(STEPS)])
BIAS = RNG.normal(size=(STEPS, 2))
MEASUREMENTS = 2 * RNG.normal(size=(STEPS, 2))
TREATMENTS = {
    "hypotheses": kj.DelayHypotheses(),
    "undetected": kj.DelayHypotheses(detect_repeats=False),
    "augmentation": kj.DelayAugmentation(),
}
# Each row has its own sensor, noise and chance of being late.
VARYING = kj.Model(
    kj.Gaussian(M0, P0),
    F,
    Q,
    lambda x, u: u["H"] @ x,
    lambda u: kj.Gaussian(u["bias"], u["R"]),
    delay=lambda u: u["late"],
)


def inputs(chances):
    return {"H": H, "R": R, "bias": BIAS, "late": chances}


def run(name, ys, chances, backend="native"):
    method = kj.GaussianFilter(delay=TREATMENTS[name])
    return kj.filter(VARYING, method, ys, inputs(np.array(chances, float)), backend=backend)


def rows(late, missing=()):
    ys = MEASUREMENTS[np.arange(STEPS) - late]
    for place in missing:
        ys[place] = NAN
    return ys


def enumerated(ys, chances):
    """The last state's moments and the likelihood, summed over every pattern of late rows."""
    steps = len(ys)
    moves = np.block(
        [
            [np.linalg.matrix_power(F, max(t - s, 0)) * (s <= t) for s in range(steps + 1)]
            for t in range(1, steps + 1)
        ]
    )
    states, cov = moves[:, :2] @ M0, moves @ block_diag(P0, *[Q] * steps) @ moves.T
    sensors, found = block_diag(*H[:steps]), []
    for late in itertools.product([0], *[[0, 1]] * (steps - 1)):
        seen = [(2 * (t - late[t]) + i, ys[t, i]) for t, i in np.argwhere(~np.isnan(ys))]
        chance = np.prod(np.where(late, chances[:steps], 1 - np.array(chances[:steps]))[1:])
        if chance == 0 or len(dict(seen)) != len(set(seen)):
            continue
        at, values = map(list, zip(*dict(seen).items(), strict=True))
        e = values - (sensors @ states + BIAS[:steps].ravel())[at]
        S = (sensors @ cov @ sensors.T + block_diag(*R[:steps]))[np.ix_(at, at)]
        K = np.linalg.solve(S, (sensors @ cov)[at, -2:]).T
        weight = chance * multivariate_normal.pdf(e, cov=S)
        found.append((len(at), weight, states[-2:] + K @ e, cov[-2:, -2:] - K @ S @ K.T))
    # A pattern that explains a repeat has a probability where the others have only a density.
    fewest = min(count for count, *_ in found)
    weights, means, covs = map(
        np.array, zip(*(rest for count, *rest in found if count == fewest), strict=True)
    )
    return *merge(weights, means, covs), np.log(weights.sum())


def merge(weights, means, covs):
    weights = np.array(weights) / np.sum(weights)
    apart = means - weights @ means
    return weights @ means, np.tensordot(weights, covs, 1) + (weights * apart.T) @ apart


def assert_last_row(out, expected, atol=1e-10):
    found = np.asarray(out.mean)[-1], np.asarray(out.cov)[-1], out.log_likelihood
    for ours, theirs in zip(found, expected, strict=False):
        np.testing.assert_allclose(ours, theirs, atol=atol, rtol=0)


GAPS = {
    "none": [],
    "whole rows": [1, 3],
    "a repeat fills a gap": [(0, 1), (3, 0)],
    "a repeat has a gap": [(1, 0), (4, 1), (5, 0)],
    "no component in common": [(0, 0), (1, 1), (3, 1), (4, 0)],
    "the original is missing": [0, 3],
}


@pytest.mark.parametrize("gaps", GAPS)
def test_rows_known_to_be_late_are_absorbed_exactly(gaps, backend):
    late = [0, 1, 1, 0, 1, 1]
    ys = rows(late, GAPS[gaps])
    assert_last_row(run("hypotheses", ys, late, backend), enumerated(ys, late))
    assert_last_row(run("augmentation", ys, late), enumerated(ys, late)[:2], atol=1e-7)


@pytest.mark.parametrize(
    ("late", "missing"),
    [
        ([0, 1, 0, 1, 1, 0], [5]),
        ([0, 1, 1, 0, 1, 0], [3, 4, 5]),
        ([0, 0, 0, 1, 0, 0], [(2, 0), 5]),
        ([0, 0, 1, 0, 0, 0], [1, 3, 4, 5]),
        ([0, 1, 0, 0, 0, 0], [(0, 0), (1, 1), 2, 3, 4, 5]),
    ],
)
def test_hypotheses_are_exact_until_a_merged_belief_is_updated(late, missing):
    ys, chances = rows(late, missing), [0.5, 0.3, 0.6, 0.2, 0.4, 0.7]
    assert_last_row(run("hypotheses", ys, chances), enumerated(ys, chances))


def update(mean, cov, y, t):
    seen = ~np.isnan(y)
    sensor, noise = H[t][seen], R[t][np.ix_(seen, seen)]
    e, S = (y - BIAS[t])[seen] - sensor @ mean, sensor @ cov @ sensor.T + noise
    K = np.linalg.solve(S, sensor @ cov).T
    return mean + K @ e, cov - K @ S @ K.T, multivariate_normal.pdf(e, cov=S) if seen.any() else 1


def undetected(ys, chances):
    m, P, total = M0, P0, 0
    for t, (y, chance) in enumerate(zip(ys, [0, *chances[1:]], strict=True)):
        now, old = update(F @ m, F @ P @ F.T + Q, y, t), update(m, P, y, t - 1)
        weights = (1 - chance) * now[2], chance * old[2]
        m, P = merge(weights, np.array([now[0], F @ old[0]]), [now[1], F @ old[1] @ F.T + Q])
        total += np.log(sum(weights))
    return m, P, total


def augmented(ys, chances):
    a, A, total = np.r_[M0, 0, 0], block_diag(P0, np.eye(2)), 0
    for t, (y, late) in enumerate(zip(ys, [0, *chances[1:]], strict=True)):
        move, sense = np.c_[F, np.zeros((2, 2))], np.c_[H[t - 1], np.eye(2)]
        m, P = move @ a, move @ A @ move.T + Q
        now, old = H[t] @ m + BIAS[t], sense @ a + BIAS[t - 1]
        mean, S = merge(
            [1 - late, late], np.array([now, old]), [H[t] @ P @ H[t].T + R[t], sense @ A @ sense.T]
        )
        G = np.r_[(1 - late) * P @ H[t].T + late * move @ A @ sense.T, (1 - late) * R[t]]
        seen = ~np.isnan(y)
        e, S, G = (y - mean)[seen], S[np.ix_(seen, seen)], G[:, seen]
        K = np.linalg.solve(S, G.T).T
        a, A = np.r_[m, 0, 0] + K @ e, block_diag(P, R[t]) - K @ G.T
        total += multivariate_normal.logpdf(e, cov=S) if seen.any() else 0
    return a[:2], A[:2, :2], total


@pytest.mark.parametrize("gaps", GAPS)
@pytest.mark.parametrize(
    ("name", "plain"), [("undetected", undetected), ("augmentation", augmented)]
)
def test_equals_the_covariance_form(name, plain, gaps):
    ys, chances = rows([0, 1, 0, 0, 1, 1], GAPS[gaps]), [0.5, 0.3, 0.6, 0.0, 0.4, 1.0]
    assert_last_row(run(name, ys, chances), plain(ys, chances))


def test_comparisons_that_contradict_the_model_are_disregarded():
    constant = run("hypotheses", np.ones((STEPS, 2)), [0.3] * STEPS)
    assert (np.asarray(constant.extras["late_probability"]) == 1).tolist()[:3] == [0, 1, 0]
    for ys, chance in [(np.ones((STEPS, 2)), 0.0), (MEASUREMENTS, 1.0)]:
        chances = [chance] * STEPS
        assert_last_row(run("hypotheses", ys, chances), undetected(ys, chances))


def test_pinned_hypotheses_with_the_mixture(backend):
    model = kj.Model(kj.Gaussian(0.0, 2.0), 0.9, 0.5, 1.0, 1.0, delay=0.3)
    method = kj.GaussianFilter(update=kj.ScaleMixture.outliers_and_manoeuvres())
    out = kj.filter(model, method, [1, 1, 6, 2], backend=backend)
    means = [0.6706348699, 0.6035713829, 1.7624298588, 1.8953237212]
    variances = [0.7064729806, 1.0722431143, 4.6976185123, 0.9059630880]
    np.testing.assert_allclose(np.ravel(out.mean), means, atol=1e-9, rtol=0)
    np.testing.assert_allclose(np.ravel(out.cov), variances, atol=1e-9, rtol=0)


def test_simulated_rows_are_late_as_often_as_asked():
    # The state counts the steps, so a row shows which step it measured.
    model = kj.Model(kj.Gaussian(0.0, 0.0), lambda x, u: x + 1, 0.0, 1.0, 1e-4, delay=lambda u: u)
    chances = np.array([1.0, 0.3, 0.0, 1.0, 0.6])
    drawn = kj.simulate(model, 5, key=jax.random.key(0), inputs=chances, runs=4000)
    ys = np.asarray(drawn.measurements)[..., 0]
    late = np.round(np.arange(1, 6) - ys) == 1
    np.testing.assert_allclose(late.mean(axis=0), [0, *chances[1:]], atol=0.025)
    np.testing.assert_array_equal(ys[:, 1:] == ys[:, :-1], late[:, 1:] & ~late[:, :-1])


def test_one_sided_gradients_without_detection():
    ys = rows([0, 1, 0, 0, 1, 1], GAPS["whole rows"])

    def summary(chance):
        method = kj.GaussianFilter(delay=TREATMENTS["undetected"])
        out = kj.filter(VARYING, method, ys, inputs(jnp.full(STEPS, chance)))
        return out.log_likelihood + jnp.sum(out.mean[-1]) + jnp.sum(out.cov[-1])

    slope = jax.jit(jax.jacfwd(summary))
    for chance, step in [(0.0, 1e-7), (1.0, -1e-7)]:
        values = [sum(map(np.sum, undetected(ys, [chance + i * step] * STEPS))) for i in range(3)]
        np.testing.assert_allclose(slope(chance), np.dot([-1.5, 2, -0.5], values) / step, rtol=1e-6)


@pytest.mark.parametrize("name", ["hypotheses", "augmentation"])
def test_rows_that_are_never_late_leave_every_part_as_it_was(name):
    ys = np.array([[1.2, 0.4], [1.2, 0.4], [4.0, NAN], [1e8, 0.3], [1.0, 0.1]])

    def moments(delay):
        method = kj.GaussianFilter(
            kj.Cubature(), kj.Huber(), kj.StrongTracking(), TREATMENTS[name], 2
        )
        out = kj.filter(problems.pendulum(delay=delay), method, ys)
        return np.r_[np.ravel(out.mean), np.ravel(out.cov), out.log_likelihood]

    np.testing.assert_allclose(moments(0.0), moments(None), atol=1e-10)


@pytest.mark.parametrize(
    "method",
    [kj.ekf(), kj.rstscf(samples=2), kj.ParticleFilter(256)],
    ids=["ekf", "t", "particles"],
)
def test_a_row_is_not_late_if_its_sensor_was_absent_a_step_ago(method):
    def run(sites, chances):
        sensor = kj.Range("sites")
        model = problems.pendulum(measurement=sensor, delay=lambda u: u["late"])
        ys = [[NAN, 2.1], [NAN, 2.0], [1.1, 1.9], [1.3, 1.8]]
        out = kj.filter(model, method, ys, {"sites": sites, "late": chances}, jax.random.key(0))
        return np.r_[np.ravel(out.mean), np.ravel(out.cov), out.log_likelihood]

    sites = np.tile([[0.0, 0.0], [3.0, 0.0]], (4, 1, 1))
    expected = run(sites, np.array([0.3, 0.3, 0.0, 0.3]))
    sites[:2, 0] = NAN
    np.testing.assert_allclose(run(sites, np.full(4, 0.3)), expected, atol=1e-10)


@pytest.mark.parametrize("name", ["hypotheses", "augmentation"])
def test_noise_inside_the_functions(name):
    model = kj.Model(
        VARYING.prior,
        lambda x, u, w: F @ x + w[:2] + w[2:],
        block_diag(Q, Q) / 2,
        lambda x, u, v: u["H"] @ x + 2 * v,
        lambda u: kj.Gaussian(u["bias"] / 2, u["R"] / 4),
        delay=lambda u: u["late"],
        additive_process_noise=False,
        additive_measurement_noise=False,
    )
    ys, chances = rows([0, 1, 0, 0, 1, 1], [(0, 1), (3, 0)]), np.full(STEPS, 0.4)
    out = kj.filter(model, kj.GaussianFilter(delay=TREATMENTS[name]), ys, inputs(chances))
    added = run(name, ys, chances)
    assert_last_row(
        out, (np.asarray(added.mean)[-1], np.asarray(added.cov)[-1], added.log_likelihood)
    )


@pytest.mark.parametrize("name", ["hypotheses", "augmentation"])
def test_online_use_and_headings_across_the_cut(name):
    ys = np.array([-0.1, -0.1, 0.05, NAN, 0.1, 0.1])
    method = kj.GaussianFilter(delay=TREATMENTS[name])

    def heading(centre):
        prior = kj.Gaussian(centre - 0.05, 0.01)
        return kj.Model(prior, 1.0, 0.01, 1.0, 0.01, delay=0.3, angles=[0], state_angles=[0])

    def online(centre):
        model, found = heading(centre), []
        state = kj.init(model, method)
        for y in np.angle(np.exp(1j * (ys + centre))):
            missing = np.isnan(y)
            state = (
                kj.predict(model, method, state) if missing else kj.step(model, method, state, y)[0]
            )
            turn = np.angle(np.exp(1j * (np.asarray(state.mean)[0] - centre)))
            found.append([turn, np.asarray(state.chol)[0, 0]])
        return found

    np.testing.assert_allclose(online(np.pi), online(0.0), atol=1e-12)


def test_the_example_input_must_match():
    model = problems.level(delay=0.3)
    with pytest.raises(ValueError, match="example u of the same shape"):
        kj.predict(model, kj.ckf(), kj.init(model, kj.ckf()), u=1.0)
