"""Results as labelled arrays."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from kalmanjax.experiments.measured import Measured
from kalmanjax.experiments.summary import Summary

if TYPE_CHECKING:
    import xarray

Arrays = dict[str, tuple[list[str], np.ndarray]]
"""By name, the dimensions and values of each variable."""

RESERVED_NAMES = {"filter", "step", "state", "group", "kept", "failed", "lost"}
RESERVED_NAMES |= {"rmse", "armse", "nees", "anees", "nis", "anis"}


def over_grid(
    grid: dict[str, list[Any]], points: Sequence[tuple[Arrays, dict[str, list[Any]]]]
) -> "xarray.Dataset":
    """The arrays and labels of each point, in one dataset. What a point lacks is NaN."""
    positions: dict[str, dict[Any, int]] = {}

    def locate(dim: str, labels: Iterable[Any]) -> list[int]:
        known = positions.setdefault(dim, {})
        return [known.setdefault(label, len(known)) for label in labels]

    places = []
    for arrays, labels in points:
        sizes = dict(
            pair for dims, part in arrays.values() for pair in zip(dims, part.shape, strict=True)
        )
        places.append({dim: locate(dim, labels.get(dim, range(n))) for dim, n in sizes.items()})

    stacked: Arrays = {}
    for name, (dims, _) in points[0][0].items():
        shape = tuple(len(positions[dim]) for dim in dims)
        parts = [arrays[name][1] for arrays, _ in points]
        values = np.full((len(parts), *shape), np.nan)
        for index, (part, place) in enumerate(zip(parts, places, strict=True)):
            values[index, ...][np.ix_(*(place[dim] for dim in dims))] = part
        if all(part.shape == shape for part in parts):
            values = values.astype(parts[0].dtype)
        stacked[name] = [*grid, *dims], values.reshape(*map(len, grid.values()), *shape)
    return as_dataset(stacked, grid | {dim: list(known) for dim, known in positions.items()})


def as_dataset(arrays: Arrays, labels: Mapping[str, Sequence[Any]]) -> "xarray.Dataset":
    import xarray

    return xarray.Dataset(arrays, coords=labels)


def summary_arrays(summary: Summary) -> Arrays:
    """One method's variables."""
    figures = {of: statistic.measured() for of, statistic in summary.statistics.items()}
    arrays = figure_arrays(figures, list(summary.groups))
    arrays |= _with_error("rmse", ["step", "state"], summary.rmse, summary.rmse_se)
    if summary.groups:
        rmse, rmse_se, *_ = map(np.transpose, zip(*summary.groups.values(), strict=True))
        arrays |= _with_error("group_rmse", ["step", "group"], rmse, rmse_se)
    for name, band in [("nees", summary.nees_band()), ("nis", summary.nis_band())]:
        arrays[name] = ["step"], getattr(summary, name)
        arrays[f"{name}_low"], arrays[f"{name}_high"] = ((["step"], limit) for limit in band)
        arrays |= _with_error(f"a{name}", [], *getattr(summary, f"a{name}"))
    for name in ("kept", "failed", "lost"):
        arrays[name] = [], np.array(getattr(summary, name))
    return arrays


def figure_arrays(
    figures: Mapping[str | None, Measured], groups: Sequence[str], suffix: str = ""
) -> Arrays:
    """The variables for the ARMSE of the states (under `None`), that of each group, and scores."""
    arrays = _with_error(f"armse{suffix}", ["state"], *figures[None])
    if groups:
        values, errors = zip(*(figures[group] for group in groups), strict=True)
        arrays |= _with_error(f"group_armse{suffix}", ["group"], values, errors)
    for name, figure in figures.items():
        if name is not None and name not in groups:
            dims = [f"score_{name}_axis_{axis}" for axis in range(np.ndim(figure.value))]
            arrays |= _with_error(f"score_{name}{suffix}", dims, *figure)
    return arrays


def _with_error(name: str, dims: list[str], value: Any, se: Any) -> Arrays:
    return {name: (dims, np.asarray(value)), f"{name}_se": (dims, np.asarray(se))}
