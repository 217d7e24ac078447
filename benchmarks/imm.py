"""A single IMM run beside FilterPy's: straight flight and two turns, with the position measured."""

import jax
import numpy as np

import kalmanjax as kj
from benchmarks import timing

STEPS = 2000
SWITCHING = np.array([[0.9, 0.05, 0.05], [0.1, 0.9, 0.0], [0.1, 0.0, 0.9]])
START = np.array([0.8, 0.1, 0.1])


def turning(rate):
    motion = kj.CoordinatedTurn(0.1, turn_rate=rate, dt=1.0)
    prior = kj.Gaussian([0.0, 0.0, 10.0, 0.0], 1.0)
    return kj.Model(prior, motion, motion.noise, np.eye(2, 4), 4.0)


def filterpy_imm(models):
    """A function from the rows to FilterPy's means. It keeps the covariances too, as we do."""
    from filterpy.kalman import IMMEstimator, KalmanFilter

    stages = [model.at() for model in models]
    matrices = [
        (np.array(jax.jacfwd(stage.transition)(np.zeros(4))), np.array(stage.process_noise.cov))
        for stage in stages
    ]

    def run(ys):
        filters = [KalmanFilter(4, 2) for _ in models]
        for peer, model, (F, Q) in zip(filters, models, matrices, strict=True):
            peer.x, peer.P = model.prior.mean.copy(), model.prior.cov.copy()
            peer.F, peer.Q, peer.H, peer.R = F, Q, np.eye(2, 4), 4 * np.eye(2)
        imm, rows = IMMEstimator(filters, START, SWITCHING), []
        for y in ys:
            imm.predict()
            imm.update(y)
            rows.append((imm.x.copy(), imm.P.copy()))
        return np.array([mean for mean, _ in rows])

    return run


def main():
    timing.use_cores(1)
    models = [turning(rate) for rate in (0.0, 0.1, -0.1)]
    ys = np.asarray(kj.simulate(models[1], STEPS, key=jax.random.key(0)).measurements)
    method = kj.IMM(models, SWITCHING, START)
    peer = timing.measure(filterpy_imm(models), ys, calls=3)
    rows = [["FilterPy", 1e6 * peer.median / STEPS, 1.0, "-"]]
    for backend in ("xla", "native"):
        ours = timing.measure(lambda b: kj.filter(models[0], method, ys, backend=b), backend)
        timing.require_agreement(f"IMM, {backend}", ours.result.mean, peer.result, 1e-8)
        speedup = peer.median / ours.median
        rows.append([f"kalmanjax, {backend}", 1e6 * ours.median / STEPS, speedup, ours.first])
    timing.print_table(
        f"IMM with 3 modes of 4 states: one run of {STEPS:,} steps on one core (medians)",
        ["Library", "µs per step", "Times faster", "First call, s"],
        rows,
    )


if __name__ == "__main__":
    main()
