import jax
import numpy as np
import pytest

import kalmanjax as kj

SITES = np.array([[0.0, 0.0], [4.0, -1.0]])


def test_readings_follow_their_formulas_and_have_finite_slopes_on_a_site():
    x, sky = np.array([1.0, 9.0, 3.0, 9.0, 0.5]), np.array([[1.0, 2.0, 30.0], [-9.0, 0.0, 20.0]])
    dx, dy = (x[[0, 2]] - SITES).T
    radar = kj.RangeBearing(SITES, position=(0, 2))
    cases = [
        (kj.Range(SITES, position=(0, 2)), None, np.hypot(dx, dy)),
        (kj.Bearing("own", position=(0, 2)), {"own": SITES}, np.arctan2(dy, dx)),
        (radar, None, np.c_[np.hypot(dx, dy), np.arctan2(dy, dx)].ravel()),
        (kj.Pseudorange(), sky, np.linalg.norm(x[:3] - sky, axis=1) + x[3]),
        (kj.Pseudorange(SITES, position=(0, 2), clock=-1), None, np.hypot(dx, dy) + 0.5),
    ]
    found = jax.jit(lambda x: [sensor(x, u) for sensor, u, _ in cases])(x)
    for reading, (_, _, expected) in zip(found, cases, strict=True):
        np.testing.assert_allclose(reading, expected, rtol=1e-14)
    assert np.isfinite(jax.jit(jax.jacrev(lambda x: radar(x)))(np.zeros(5))).all()


def test_bearings_wrap_without_being_listed():
    model = kj.Model(kj.Gaussian([-10.0, 0.1], 1.0), np.eye(2), 0.0, kj.Bearing([0.0, 0.0]), 0.01)
    out = kj.filter(model, kj.ckf(), [np.arctan2(-0.1, -10)])
    np.testing.assert_allclose(out.mean[0], [-10, 0], atol=0.01)
    radar = kj.Model(model.prior, np.eye(2), 0.0, kj.RangeBearing(SITES), 0.01)
    assert radar.at().angles == (1, 3)


def test_a_satellite_out_of_view_equals_the_model_without_it():
    def score(variance):
        model = kj.Model(kj.Gaussian(0.0, variance), 1.0, 0.0, kj.Range(), 1.0)
        return kj.filter(model, kj.ckf(), [[18.0, np.nan]], [[[20.0], [np.nan]]]).log_likelihood

    # Far from the site the range is linear, so this is log N(-2; 0, variance + 1) and its slope.
    expected = -0.5 * (4 / 3 + np.log(6 * np.pi)), 0.5 * (4 / 9 - 1 / 3)
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(score))(2.0), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: kj.Range(np.zeros((2, 3)), position=(0, 1))(np.zeros(4)), "a row for each site"),
        (lambda: kj.Range(SITES, position=(0, 7))(np.zeros(4)), "only 4 components"),
        (lambda: kj.Pseudorange(SITES)(np.zeros(2)), "clock is 2"),
        (lambda: kj.Pseudorange(SITES, position=(0, 2)), "needs clock"),
        (lambda: kj.Bearing([0.0])(np.zeros(2)), "two coordinates"),
    ],
)
def test_mistakes(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
