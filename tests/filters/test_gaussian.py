import numpy as np
import pytest

import kalmanjax as kj
from tests import problems

PAPER = {"reweight_prior": True, "consistent": False}
PINNED = {  # m1, m2, P11, P12, P22 after two rows, from an independent NumPy implementation.
    "ckf": (kj.ckf(), [2.6345933536, 0.1169382659, 0.0257819179, -0.0115577751, 0.0346497166]),
    "ckf5": (kj.ckf(5), [2.6617950131, 0.1727339315, 0.0283356313, -0.0130413329, 0.0369359146]),
    "simplex3": (
        kj.GaussianFilter(rule=kj.SimplexCubature()),
        [2.6408779847, 0.1341795807, 0.0264515350, -0.0123843264, 0.0356444665],
    ),
    "simplex5": (
        kj.GaussianFilter(rule=kj.SimplexCubature(5)),
        [2.6592548937, 0.1774206724, 0.0281790335, -0.0128421490, 0.0368735862],
    ),
    "ukf": (kj.ukf(), [2.6383256644, 0.1259556774, 0.0262620572, -0.0114789856, 0.0348358803]),
    "ghkf": (kj.ghkf(), [2.6722090151, 0.1806006170, 0.0283636253, -0.0127883654, 0.0368763724]),
    "hhckf": (kj.hhckf(), [2.7263227342, -0.1044983963, 0.1362391508, -0.0435203800, 0.0434035623]),
    "improved": (
        kj.GaussianFilter(rule=kj.Cubature(5), update=kj.Huber(iterations=1)),
        [1.6176782446, 0.2828318782, 0.0455560522, -0.0148571576, 0.0371273860],
    ),
}
ROWS = np.array([[1.2, 0.4], [4.0, 0.3]])


@pytest.mark.parametrize("name", PINNED)
def test_pinned_pendulum(name, backend):
    method, expected = PINNED[name]
    out = kj.filter(problems.pendulum(), method, ROWS, backend=backend)
    found = np.r_[np.asarray(out.mean)[-1], np.asarray(out.cov)[-1][np.triu_indices(2)]]
    np.testing.assert_allclose(found, expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize(
    ("reweight_prior", "expected"),
    [(True, [5.125, 1.8122676580]), (False, [2.3583199357, 0.7837620579])],
)
def test_pinned_scalar_huber(reweight_prior, expected, backend):
    update = kj.Huber(iterations=1, reweight_prior=reweight_prior, consistent=False)
    method = kj.GaussianFilter(update=update)
    out = kj.filter(problems.level(0.5, 0.5), method, [0.5, 10], backend=backend)
    found = np.c_[np.ravel(out.mean), np.ravel(out.cov)]
    np.testing.assert_allclose(found, [[0.25, 0.5], expected], atol=1e-9, rtol=0)


@pytest.mark.parametrize(
    "method", [kj.ckf(), kj.ekf(iterations=4), kj.hhckf(np.inf)], ids=["ckf", "iterated", "hhckf"]
)
def test_linear_model_with_gaps_is_the_kalman_filter(method, backend):
    rng = np.random.default_rng(0)
    system = problems.random_linear(rng, 3, 2)
    ys = rng.normal(size=(8, 2))
    ys[2], ys[4, 0], ys[5, 1] = np.nan, np.nan, np.nan
    out = kj.filter(problems.linear_model(**system), method, ys, backend=backend)
    for found, expected in zip(
        (out.mean, out.cov, out.log_likelihood), problems.kalman_filter(ys, **system), strict=True
    ):
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_exact_reductions_of_huber(backend):
    def run(update):
        method = kj.GaussianFilter(rule=kj.Cubature(5), update=update)
        out = kj.filter(problems.pendulum(), method, ROWS, backend=backend)
        return np.r_[np.ravel(out.mean), np.ravel(out.cov)]

    plain, paper = run(kj.Kalman()), run(kj.Huber(np.inf, 1, **PAPER))
    np.testing.assert_allclose(run(kj.Huber(np.inf, 1)), plain, atol=1e-12)
    np.testing.assert_allclose(run(kj.Huber(iterations=0, **PAPER)), paper, atol=1e-12)
    assert np.abs(paper - plain).max() > 1e-3


@pytest.mark.parametrize(
    ("name", "expected"),
    [("hanyang_nlos_b3", [2.5328, 1.4610, 0.3893]), ("labyrinth_uwb", [0.2202, 0.2238, 0.2215])],
)
def test_real_ranges(name, expected):
    data = problems.real_recording(name)
    errors = [
        data.rmse(kj.filter(data.model(), method, data.ranges, data.dt, backend="native"))
        for method in (kj.ckf(), kj.hhckf(), kj.GaussianFilter(update=kj.Huber()))
    ]
    np.testing.assert_allclose(errors, expected, atol=1e-4)
