"""Position error of the library's methods on a recording of UWB ranges.

Usage: python -m benchmarks.recording FOLDER [--q Q] [--sigma SIGMA] [--start X Y]

The folder holds `measurements.csv` (time, then a range to each anchor, empty where missing),
`truth.csv` (time, x, y) and `anchors.csv` (id, x, y and optionally z), each with a header row.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import kalmanjax as kj

TAG_HEIGHT = 1.0
SETTINGS = {  # Process noise density in m²/s³, and the first position.
    "hanyang_nlos_b3": (1.0, (0.0, -4.2)),
    "labyrinth_uwb": (0.1, (1.7, 2.2)),
}


class Recording(NamedTuple):
    ranges: np.ndarray
    dt: np.ndarray
    truth: np.ndarray
    anchors: np.ndarray
    q: float
    start: tuple

    def model(self, q=None, sigma=0.1):
        """Constant velocity, with the state (x, y, vx, vy)."""
        q = self.q if q is None else q
        heights = TAG_HEIGHT - self.anchors[:, 2] if self.anchors.shape[1] > 2 else 0.0

        def process_noise(dt):
            return q * jnp.kron(jnp.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]), jnp.eye(2))

        def ranges(x, dt):
            return jnp.sqrt(jnp.sum((x[None, :2] - self.anchors[:, :2]) ** 2, axis=1) + heights**2)

        return kj.Model(
            prior=kj.Gaussian([*self.start, 0.0, 0.0], 1.0),
            transition=lambda x, dt: jnp.concatenate([x[:2] + dt * x[2:], x[2:]]),
            process_noise=process_noise,
            measurement=ranges,
            measurement_noise=sigma**2,
        )

    def rmse(self, estimates):
        errors = np.asarray(estimates.mean)[:, :2] - self.truth
        return float(np.sqrt(np.mean(np.sum(errors**2, axis=1))))


def load(folder):
    folder = Path(folder)
    rows = _read(folder / "measurements.csv", "time")
    truth = _read(folder / "truth.csv", "time", "x", "y")
    anchors = _read(folder / "anchors.csv", "id", "x", "y")
    if len(rows) != len(truth) or rows.shape[1] != len(anchors) + 1:
        raise ValueError(
            f"{folder} has measurements of shape {rows.shape}, truth of shape {truth.shape} and "
            f"{len(anchors)} anchors. Expected a row of truth for each row, and a column of ranges "
            "for each anchor."
        )
    dt = np.diff(rows[:, 0], prepend=rows[0, 0])
    if not (np.isfinite(dt) & (dt >= 0)).all():
        raise ValueError(
            f"The times in {folder / 'measurements.csv'} must be finite, and not decrease."
        )
    q, start = SETTINGS.get(folder.resolve().name, (1.0, tuple(truth[0, 1:3])))
    return Recording(rows[:, 1:], dt, truth[:, 1:3], anchors, q, start)


def _read(path, *leading):
    """The numbers in a table whose columns start with these names."""
    import pandas as pd

    try:
        table = pd.read_csv(path, sep="[,;\t]", engine="python", encoding="utf-8-sig")
        table = table.rename(columns=lambda name: name.strip(' "').lower()).dropna(how="all")
        table = table.loc[:, ~table.columns.str.startswith("unnamed")]
        if tuple(table.columns[: len(leading)]) != leading or table.empty:
            raise ValueError(f"expected a header that starts with {', '.join(leading)}, then rows")
        if table.index.dtype.kind != "i" or not table.index.is_unique:
            raise ValueError("its rows have more fields than its header")
        cells = table.drop(columns="id", errors="ignore").astype(str).map(_number)
        return cells.to_numpy(float)
    except (OSError, ValueError) as error:
        raise ValueError(f"Cannot read {path}: {error}") from None


def _number(cell):
    return float(str(cell).strip(' "') or "nan")


def methods():
    return {
        "ckf()": kj.ckf(),
        "hhckf()": kj.hhckf(),
        "Huber()": kj.GaussianFilter(update=kj.Huber()),
        "gghkf()": kj.gghkf(),
        "robust()": kj.robust(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder")
    parser.add_argument("--q", type=float, help="process noise density, m²/s³")
    parser.add_argument("--sigma", type=float, default=0.1, help="range noise, m")
    parser.add_argument("--start", type=float, nargs=2, help="first position, m")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    try:
        data = load(arguments.folder)
        data = data._replace(start=arguments.start or data.start)
        model = data.model(arguments.q, arguments.sigma)
        print("Position RMSE, m")
        for name, method in methods().items():
            estimates = kj.filter(model, method, data.ranges, inputs=data.dt, backend="native")
            print(f"  {name:24}{data.rmse(estimates):.4f}")
    except ValueError as error:
        parser.exit(1, f"{error}\n")


if __name__ == "__main__":
    main()
