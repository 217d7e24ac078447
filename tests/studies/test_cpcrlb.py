import jax
import numpy as np
import pytest

import kalmanjax as kj
from kalmanjax import studies
from kalmanjax.studies import cpcrlb


def test_the_gaussian_fm_signal_agrees_with_an_independent_implementation(monkeypatch, tmp_path):
    """The gaps are from plain NumPy on 20 other records. One simulation keeps compiling short."""
    monkeypatch.setattr(cpcrlb, "SIMULATIONS", {"6": cpcrlb.SIMULATIONS["6"]})
    findings = studies.run("cpcrlb-fm", runs=4)
    frequency, phase = findings.tables[0].rows
    gaps = [cell.value for cell in (*frequency[2:4], *phase[2:4])]
    np.testing.assert_allclose(gaps, [0.40, 0.40, 0.47, 0.94], atol=0.12)
    assert findings.claims[1].reproduces
    assert sum(path.suffix == ".png" for path in findings.save(tmp_path, "fm")) == 2


@pytest.mark.parametrize("name", ["3", "5", "8"])
def test_simulations_with_exponential_noise_need_consent(name):
    model, key = cpcrlb.SIMULATIONS[name].model(), jax.random.key(0)
    with pytest.raises(ValueError, match="allow_jumps"):
        kj.pcrlb(model, cpcrlb.STEPS, key=key, inputs=cpcrlb.TIMES)


def test_scores():
    mse, bound = (
        cpcrlb.Curve(np.reshape(variances, (1, 3, 1)), np.zeros((1, 3), bool))
        for variances in ([1.0, 1.0, 0.0], [np.e, np.e**-3, 1.0])
    )
    case = cpcrlb.Comparison(mse, bound, bound)
    assert case.gaps(bound) == pytest.approx(2)
    assert case.crossings(bound) == pytest.approx(200 / 3)
