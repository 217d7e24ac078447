"""What every robust update must do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import kalmanjax as kj
from tests import problems
from tests.updates import rig
from tests.updates.rig import NAN

UPDATES = {
    "mixture": kj.ScaleMixture(skew=[0.0, 0.0]),
    "mixture per sensor": kj.ScaleMixture(per_sensor=True, skew=[0.0, 0.0]),
    "manoeuvres": kj.ScaleMixture.outliers_and_manoeuvres(),
    "t": kj.Hyperbolic(),
    "every option": kj.Hyperbolic(per_sensor=True, **rig.EVERY_OPTION),
    "student": kj.VariationalStudentT(),
    "adaptive": kj.AdaptiveNoise(),
    "correntropy": kj.Correntropy(),
    "gate": kj.Gate(),
    "row gate": kj.Gate(per_sensor=False),
}
PINNED = {  # Mean and variance after 0.5, 8, 0.7, from an independent NumPy implementation.
    "mixture": (UPDATES["mixture"], 0.5899540067, 0.4387474726),
    "mixture per sensor": (UPDATES["mixture per sensor"], 0.5899540067, 0.4387474726),
    "t": (kj.gghkf().update, 0.6619978081, 0.3909551057),
    "nig": (kj.gghkf("nig").update, 0.8121448383, 0.3575820125),
    "hyperbolic": (kj.gghkf("hyperbolic").update, 0.8086130997, 0.3973664616),
    "k": (kj.gghkf("k").update, 0.7709494427, 0.3151938082),
    "RSE-ML": (kj.Hyperbolic((1, 0, 1), nominal=0, noise_dof=5), 0.6709280983, 0.1787282515),
    "SEUKF": (kj.Hyperbolic(noise_dof=None, infer_nominal=False), 0.6719725213, 0.4019095925),
    "student": (UPDATES["student"], 0.6219816213, 0.4207789276),
    "adaptive": (UPDATES["adaptive"], 0.8955623130, 0.5924661596),
    "correntropy": (UPDATES["correntropy"], 1.8309070918, 0.3572991926),
}
YS = np.array([[0.5, -0.2], [9.0, 0.3], [NAN, 1.1]])
KALMAN = problems.kalman_filter(
    YS, np.zeros(2), np.eye(2), np.eye(2), 0.1 * np.eye(2), rig.SLOPES, rig.CORRELATED
)


@pytest.mark.parametrize("name", PINNED)
def test_pinned_walk_whichever_sensor_is_absent(name, backend):
    update, *expected = PINNED[name]
    first, second = (rig.scalar(update, [0.5, 8, 0.7], backend, sensor) for sensor in (0, 1))
    for out in (first, second):
        found = out.mean[-1, 0], rig.covs(out)[-1, 0, 0]
        np.testing.assert_allclose(found, expected, atol=1e-9, rtol=0)
    np.testing.assert_allclose(first.log_likelihood, second.log_likelihood, rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("t", [4.3642121784, 5.2152379156, 1.3248598765]),
        ("every option", [4.2643960568, 5.1532256537, 1.1334677676]),
        ("mixture per sensor", [4.2128863041, 5.1254575061, 1.2368372425]),
    ],
)
def test_pinned_ranges(name, expected, backend):
    np.testing.assert_allclose(rig.ranges(UPDATES[name], backend), expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize(
    "update",
    [
        kj.ScaleMixture(1.0, skew=[0.3, 0.1]),
        kj.ScaleMixture(1.0, per_sensor=True, skew=[0.3, 0.1]),
        kj.Hyperbolic(nominal=1.0, noise_dof=None, infer_nominal=False),
        kj.Correntropy(np.inf),
    ],
    ids=lambda update: type(update).__name__,
)
def test_reduces_to_the_kalman_filter(update, backend):
    rig.assert_equal_to(rig.run(update, YS, backend), KALMAN)


def test_open_gates_and_an_empty_mixture_do_too():
    mixture = kj.ScaleMixture.outliers_and_manoeuvres(0.0, 0.0)
    for update in (kj.Gate(np.inf), kj.Gate(np.inf, per_sensor=False), mixture):
        rig.assert_equal_to(rig.run(update, YS, "native"), KALMAN)


@pytest.mark.parametrize("name", ["mixture", "mixture per sensor", "manoeuvres", "correntropy"])
def test_likelihood_is_normalised(name):
    _, density, weights = rig.first_row_density(UPDATES[name], "native")
    assert density @ weights == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("name", ["t", "every option", "student", "adaptive", "gate", "row gate"])
@pytest.mark.parametrize("noise", [0.01, 1.0, 100.0])
def test_likelihood_is_a_useful_lower_bound(name, noise):
    _, density, weights = rig.first_row_density(UPDATES[name], "native", R=noise)
    assert 0.4 < density @ weights < 1


@pytest.mark.parametrize("name", UPDATES)
def test_empty_row_changes_nothing(name):
    gap = rig.run(UPDATES[name], [YS[1], [NAN, NAN], YS[0]], "native", Q=0.0)
    last = rig.run(UPDATES[name], [YS[1], YS[0], [NAN, NAN]], "native", Q=0.0)
    np.testing.assert_allclose(gap.mean[1], gap.mean[0], rtol=1e-14)
    np.testing.assert_allclose(gap.chol[1:], last.chol[:2], atol=1e-12)
    np.testing.assert_allclose(gap.mean[2], last.mean[1], atol=1e-12)
    np.testing.assert_allclose(gap.log_likelihood, last.log_likelihood, atol=1e-12)


@pytest.mark.parametrize("name", UPDATES)
def test_units_may_change_from_row_to_row(name):
    """So the noise varies with time, and what was learnt of it must follow."""
    update = UPDATES[name]
    if name == "every option":
        update = kj.Hyperbolic(per_sensor=True, **rig.EVERY_OPTION | {"skew": [0.0, 0.0]})
    units = np.array([[1e-9, 1.0], [1e4, 1e-7], [3.0, 1e8]])
    R = rig.CORRELATED * units[:, :, None] * units[:, None, :]
    out = rig.run(update, YS * units, "native", R=R, H=units[:, :, None] * rig.SLOPES)
    plain = rig.run(update, YS, "native")
    jacobian = np.log(units[~np.isnan(YS)]).sum()
    rig.assert_equal_to(out, (plain.mean, rig.covs(plain), plain.log_likelihood - jacobian))


@pytest.mark.parametrize("name", ["mixture", "mixture per sensor", "t", "student", "gate"])
@pytest.mark.parametrize("wild", [1e4, 1e8, -1e30])
def test_wild_row_keeps_the_track(name, wild):
    out = rig.scalar(UPDATES[name], [0.5, wild, 0.7], "native")
    assert out.status == 0
    assert np.abs(out.mean[:, 0] - 0.5).max() < 0.5
    assert out.extras["rejected"][1, 1] == (abs(wild) > 1e5)


@pytest.mark.parametrize("name", UPDATES)
def test_exact_sensor_and_exact_state(name):
    exact = rig.run(UPDATES[name], np.full((3, 2), 0.5), "native", R=np.diag([0.0, 1.0]))
    np.testing.assert_allclose(exact.mean @ rig.SLOPES[0], 0.5, atol=1e-12)
    known = rig.run(UPDATES[name], YS, "native", P0=0.0, Q=0.0)
    assert not known.mean.any() and not known.chol.any()
    assert exact.status == known.status == 0


@pytest.mark.parametrize(
    "name", ["mixture per sensor", "manoeuvres", "every option", "student", "correntropy", "gate"]
)
def test_gradient_with_a_gap_a_zero_innovation_and_an_outlier(name):
    ys = np.array([[1, NAN, 1], [0, 0, 0], [1, 30, 1.0]])[..., None]
    leaves, structure = jax.tree.flatten(UPDATES[name])
    point = np.r_[0.0, 0.3, 0.7, [np.ravel(leaf)[0] for leaf in leaves]]

    @jax.jit
    @jax.value_and_grad
    def loss(numbers):
        model = kj.Model(kj.Gaussian(numbers[0], 1.0), 1.0, numbers[1], 1.0, numbers[2])
        method = kj.GaussianFilter(update=structure.unflatten(list(numbers[3:])))
        out = kj.filter(model, method, ys)
        return jnp.sum(out.log_likelihood) + jnp.sum(out.mean) + jnp.sum(out.chol)

    steps = 1e-6 * np.eye(len(point))
    expected = [(float(loss(point + h)[0]) - float(loss(point - h)[0])) / 2e-6 for h in steps]
    np.testing.assert_allclose(loss(point)[1], expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", ["mixture per sensor", "student"])
def test_negative_weights_and_iterations_leave_a_linear_model_alone(name):
    def hidden(x, u):  # Linear, though it does not look so.
        return jnp.sum(rig.SLOPES * jnp.sinh(jnp.arcsinh(x))[None, :], axis=1)

    model = kj.Model(kj.Gaussian([0.0, 0.0], 1.0), np.eye(2), 0.1, hidden, rig.CORRELATED)
    method = kj.GaussianFilter(kj.Unscented(kappa=-1.0), UPDATES[name], iterations=2)
    out, plain = kj.filter(model, method, YS), rig.run(UPDATES[name], YS, "native")
    rig.assert_equal_to(jax.device_get(out), (plain.mean, rig.covs(plain), plain.log_likelihood))


def test_gate_drops_what_is_outside():
    def absorb(m, P, y, H, R, seen):
        inside = np.abs(y - H @ m) <= 3 * np.sqrt(np.diag(H @ P @ H.T + R))
        S = (H @ P @ H.T + R)[np.ix_(inside, inside)]
        K = P @ H[inside].T @ np.linalg.inv(S)
        return m + K @ (y - H @ m)[inside], P - K @ S @ K.T, 0

    each, row = (rig.run(UPDATES[name], YS, "native") for name in ("gate", "row gate"))
    rig.assert_equal_to(each, rig.reference(absorb, YS)[:2])
    rig.assert_equal_to(row, rig.reference(absorb, YS * [[1], [NAN], [1]])[:2])
    assert each.extras["gated"].tolist() == [[False, False], [True, False], [False, False]]
    assert row.extras["gated"].tolist() == [[False, False], [True, True], [False, False]]


def test_row_gate_is_a_bound_in_two_dimensions():
    """Its density depends only on the Mahalanobis distance, so one ray integrates it."""
    logs = np.linspace(-6, 10, rig.RUNS)
    ys = np.full((rig.RUNS, 3, 2), NAN)
    ys[:, 0] = np.exp(logs)[:, None] * [0.6, 0.8]
    out = rig.run(kj.Gate(1.5, per_sensor=False), ys, "native", P0=0.0, Q=0.0, R=np.eye(2))
    mass = np.trapezoid(2 * np.pi * np.exp(out.log_likelihood + 2 * logs), logs)
    inside, tail = 1 - np.exp(-(1.5**2) / 2), 1.5**2 * np.exp(-(1.5**2) / 2)
    assert mass == pytest.approx((inside + tail) / (1 + tail), abs=1e-3)
    assert out.log_likelihood[0] < multivariate_normal.logpdf([0, 0], cov=np.eye(2))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: kj.gghkf("cauchy"), "must be one of 't', 'nig'"),
        (lambda: kj.Hyperbolic(3.0), "three numbers"),
        (lambda: kj.Hyperbolic((1, 2, 0)), "no finite integral"),
        (lambda: kj.Hyperbolic((-1, 0, 2)), "no finite integral"),
        (lambda: kj.ScaleMixture(variant=(0, 0, 0)), "no finite integral"),
        (lambda: kj.Hyperbolic((1, -2, 1)), "omega of Hyperbolic's variant must be at least 0"),
        (lambda: kj.Hyperbolic(nominal=1.5), "nominal must be at least 0 and at most 1"),
        (lambda: kj.Hyperbolic(noise_dof=np.inf), "unless None, must be finite"),
        (lambda: kj.Hyperbolic(noise_dof=None, noise_forgetting=0.9), "nothing to remember"),
        (lambda: kj.Hyperbolic(iterations=0), "iterations must be at least 1"),
        (lambda: kj.ScaleMixture([0.5, 0.6]), "must be one number"),
        (lambda: kj.ScaleMixture.outliers_and_manoeuvres(0.7, 0.4), "sum to at most 1"),
        (lambda: kj.filter(problems.level(), kj.robust(skew=[1, 2]), [1.0]), "skew has shape"),
        (lambda: kj.VariationalStudentT(dof=2), "dof must be above 2"),
        (lambda: kj.AdaptiveNoise(forgetting=0), "forgetting must be above 0"),
        (lambda: kj.Correntropy(0), "bandwidth must be above 0"),
        (lambda: kj.Gate(np.nan), "threshold must be above 0"),
    ],
)
def test_bad_settings(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    ("name", "expected"),
    [("hanyang_nlos_b3", [0.3428, 0.3384]), ("labyrinth_uwb", [0.2280, 0.2246])],
)
def test_real_ranges(name, expected):
    data = problems.real_recording(name)
    errors = [
        data.rmse(kj.filter(data.model(), method, data.ranges, data.dt, backend="native"))
        for method in (kj.gghkf(), kj.robust())
    ]
    np.testing.assert_allclose(errors, expected, atol=1e-4)
