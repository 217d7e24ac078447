"""The papers' experiments, run again, with what reproduces and what does not.

Examples:
    >>> from kalmanjax import studies
    >>> studies.get("huber-bearings").runs
    200
"""

import difflib
import importlib

from kalmanjax.studies.study import Claim, Findings, Study

__all__ = ["Claim", "Findings", "Study", "available", "get", "run"]

# Each is a file in this package, with a tuple called STUDIES.
_PAPERS = [
    "huber",
    "fading",
    "delay",
    "hyperbolic",
    "cpcrlb",
]


def available() -> dict[str, Study]:
    """Every study, by name."""
    modules = [importlib.import_module(f"{__name__}.{paper}") for paper in _PAPERS]
    return {study.name: study for module in modules for study in module.STUDIES}


def get(name: str) -> Study:
    """The study of this name."""
    studies = available()
    if name not in studies:
        close = difflib.get_close_matches(str(name), studies, n=1)
        hint = f" Did you mean {close[0]}?" if close else ""
        raise ValueError(f"There is no study {name!r}.{hint} The studies are {', '.join(studies)}.")
    return studies[name]


def run(name: str, *, runs: int | None = None, seed: int = 0) -> Findings:
    """Conducts a study in float64, by default with its own number of runs."""
    return get(name).run(runs, seed)
