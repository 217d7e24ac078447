"""Running experiments to the end, with a progress bar and a checkpoint."""

import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from kalmanjax import checks
from kalmanjax.experiments import checkpoints
from kalmanjax.experiments.checkpoints import Checkpoint, Record
from kalmanjax.experiments.devices import from_leader, is_leader
from kalmanjax.experiments.experiment import Experiment
from kalmanjax.experiments.identity import identify, mismatch
from kalmanjax.experiments.report import Report
from kalmanjax.experiments.summary import summarise
from kalmanjax.progress import progress_bar


def run_all(
    experiments: Sequence[Experiment],
    grid: list[list[Any]],
    checkpoint: Any,
    checkpoint_every: float,
    progress: bool,
) -> list[Report]:
    """A report for each experiment. They are the points of `grid`, which is empty for just one."""
    interval = float(checks.as_scalar(checkpoint_every, "checkpoint_every", at_least=0))
    path = None if checkpoint is None else checkpoints.as_path(checkpoint)
    records = [] if path is None else _resume(path, experiments, grid)
    leader = is_leader(experiments[0].devices)
    total = sum(experiment.runs for experiment in experiments)
    done, saved_at = sum(record.done for record in records), -math.inf
    if path is not None and leader and done < total:
        checkpoints.check_writable(path)

    with progress_bar("Runs", total, completed=done, enabled=progress and leader) as advance:
        for point, experiment in enumerate(experiments):
            if point == len(records):
                identity = {} if path is None else identify(experiment)
                records.append(Record(identity, 0, {name: {} for name in experiment.entries}))
            for count in experiment.stream(records[point].tallies, records[point].done):
                records[point] = records[point]._replace(done=records[point].done + count)
                done += count
                advance(count)
                if path and leader and (done == total or time.monotonic() - saved_at >= interval):
                    checkpoints.write(Checkpoint(grid, records), path)
                    saved_at = time.monotonic()
    return [_report(*pair) for pair in zip(experiments, records, strict=True)]


def _resume(path: Path, experiments: Sequence[Experiment], grid: list[list[Any]]) -> list[Record]:
    data = from_leader(experiments[0].devices, lambda: path.read_bytes() if path.exists() else None)
    if data is None:
        return []
    saved = checkpoints.parse(data, path)
    reason = None
    if saved.grid != grid:
        reason = f"its grid is {dict(saved.grid) or 'absent'}, and this one's is {dict(grid)}"
    for experiment, record in zip(experiments, saved.records, strict=False):
        reason = reason or mismatch(experiment, record)
    if reason:
        raise checkpoints.refusal(path, f"it is from another experiment, as {reason}")
    return saved.records


def _report(experiment: Experiment, record: Record) -> Report:
    summaries = {
        name: summarise(record.tallies[name], experiment.groups, experiment.scores)
        for name in experiment.entries
    }
    return Report(experiment, summaries)
