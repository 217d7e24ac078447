import numpy as np

import kalmanjax as kj
from kalmanjax import studies
from kalmanjax.studies import hyperbolic

MEASURED = {  # ARMSE and its standard error, from an independent implementation on other runs.
    "CKF": {"early": (147.7, 4.5), "late": (111.1, 4.3), "early velocity": (21.08, 0.22)},
    "CKF, true R": {"early": (39.3, 1.1), "late": (82.3, 2.8), "early velocity": (8.62, 0.07)},
    "GH-t": {"early": (47.1, 1.3), "late": (96.4, 3.5), "early velocity": (9.25, 0.07)},
}
BLOCKED = {"CKF": (78.5, 2.1), "GH-t": (44.1, 1.1)}


def test_study_agrees_with_an_independent_implementation(monkeypatch, tmp_path):
    """Filters without a figure above are replaced by the plain one, to spare their compiling."""
    compare = hyperbolic.compare

    def cheaply(scenario, methods, runs, key):
        kept = {name: method if name in MEASURED else kj.ckf() for name, method in methods.items()}
        return compare(scenario, kept, runs, key)

    monkeypatch.setattr(hyperbolic, "compare", cheaply)
    findings = studies.run("hyperbolic-ranges", runs=100)
    cases = [("paper", name, *item) for name, row in MEASURED.items() for item in row.items()]
    cases += [("blocked", name, "early", figure) for name, figure in BLOCKED.items()]
    for case, name, score, (value, se) in cases:
        ours = findings.reports[case].figure(name, score)
        assert abs(ours.value - value) < 3 * np.hypot(ours.se, se), (case, name, score)
    assert findings.claims[0].reproduces
    assert sum(path.suffix == ".png" for path in findings.save(tmp_path, "ranges")) == 2
