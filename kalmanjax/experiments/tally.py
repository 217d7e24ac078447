"""The host's share of an experiment: running totals whose size does not depend on the runs."""

import numpy as np

from kalmanjax.experiments.chunks import Reduced
from kalmanjax.status import Status

BINS = 1024
"""Run `i` is added to bin `i % BINS`. Leaving out one bin at a time gives the standard errors."""

LISTED_RUNS = 100
"""How many indices of failed runs, and of lost runs, are remembered."""

WITNESSES = 32
"""How many of the first runs are remembered, for other software to check that it repeats them."""

Tally = dict[str, np.ndarray]
"""One method's totals, by name. The manual's page on Monte Carlo runs lists them."""


def add_chunk(tally: Tally, chunk: Reduced, first: int, runs: int, keep_runs: bool) -> None:
    """Adds the chunk that starts at run `first`, of an experiment with `runs` in all."""
    indices = np.arange(first, min(first + len(chunk.kept), runs))
    count = len(indices)
    status, lost, kept = (np.asarray(part)[:count] for part in chunk[:3])

    def total(name: str, shape: tuple[int, ...]) -> np.ndarray:
        if name not in tally:
            tally[name] = np.zeros(shape)
        return tally[name]

    by_run = {"kept": kept, "mse": chunk.mse, "consistency": chunk.consistency}
    by_run |= {f"score {number}": score for number, score in enumerate(chunk.scores)}
    with np.errstate(over="ignore", invalid="ignore"):
        for name, values in by_run.items():
            values = np.asarray(values, float)[:count]
            values = np.where(kept.reshape(-1, *[1] * (values.ndim - 1)), values, 0)
            bins = total(f"binned {name}", (min(BINS, runs), *values.shape[1:]))
            for start in range(0, count, BINS):
                bins[indices[start : start + BINS] % BINS] += values[start : start + BINS]
        for name in ("squares_by_step", "fourth_powers_by_step", "consistency_by_step"):
            sums = np.asarray(getattr(chunk, name), float)
            total(name.replace("_", " "), sums.shape[1:])[...] += sums.sum(0)

        if first < WITNESSES:
            seen = indices[indices < WITNESSES]
            parts = [np.asarray(part, float)[: len(seen)] for part in (lost, *by_run.values())]
            sizes = np.stack([np.abs(part).reshape(len(seen), -1).sum(1) for part in parts], 1)
            sizes = np.where(
                status[: len(seen), None] == 0, np.hstack([sizes, chunk.mse[: len(seen)]]), 0
            )
            total("first runs", (min(WITNESSES, runs), sizes.shape[1]))[seen] = sizes

    for code in status[status != 0]:
        total("failures", (len(Status),))[code] += 1
    total("lost", ())[...] += lost.sum()
    for name, flagged in [("failed runs", status != 0), ("lost runs", lost)]:
        tally[name] = np.append(total(name, (0,)), indices[flagged])[:LISTED_RUNS]
    if keep_runs:
        for name, values in (by_run | {"status": status, "lost": lost}).items():
            total(f"each {name}", (runs, *values.shape[1:]))[indices] = values[:count]
