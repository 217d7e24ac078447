"""`kj.filter` and `kj.step` beside dynamax, cuthbert and FilterPy, on one core."""

import jax
import numpy as np

import kalmanjax as kj
from benchmarks import peers, problems, timing

LONG_RUN = 10_000


def means(problem, method, inputs=None, dtype=np.float64, backend="auto"):
    """A compiled function from measurements to filtered means."""
    model, key = problem.model(dtype), jax.random.key(0)
    return jax.jit(lambda ys: kj.filter(model, method, ys, inputs, key, backend).mean)


def peer_means(run):
    return jax.jit(jax.vmap(lambda ys: run(ys).filtered_means))


def hundredth_of_deviation(problem, ys, inputs=None):
    """How far answers may differ. Not less, since dynamax adds 1e-9 to its covariances."""
    cov = kj.filter(problem.model(), kj.ckf(), ys, inputs).cov
    return 0.01 * np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))


def row(work, peer, ours, theirs, count):
    times = (1e9 * seconds / count for seconds in (ours.best, ours.median, theirs.best))
    return work, peer, *times, theirs.best / ours.best, theirs.median / ours.median


def compare(problem, thorough):
    ys, inputs = problem.data(steps=problems.STEPS if thorough else 50)
    count, tolerance = ys[..., 0].size, hundredth_of_deviation(problem, ys[0], inputs)

    def against(work, name, ours, peer):
        theirs = timing.measure(peer, ys)
        timing.require_agreement(f"{work}, {name}", ours.result, theirs.result, tolerance)
        return row(work, name, ours, theirs, count), theirs

    cubature = timing.measure(means(problem, kj.ckf(), inputs), ys)
    line, dynamax = against(
        "ckf()", "dynamax", cubature, peer_means(peers.dynamax_cubature(problem, inputs))
    )
    yield line
    extended = timing.measure(means(problem, kj.ekf(), inputs), ys)
    peer = peer_means(peers.dynamax_extended(problem, inputs))
    yield against("ekf()", "dynamax", extended, peer)[0]
    if not thorough:
        return
    peer = jax.jit(jax.vmap(peers.cuthbert_extended(problem)))
    yield against("ekf()", "cuthbert", extended, peer)[0]
    for name in ("robust", "hhckf"):
        ours = timing.measure(means(problem, getattr(kj, name)()), ys)
        yield row(f"{name}()", "dynamax, plain cubature", ours, dynamax, count)
    single = timing.measure(means(problem, kj.ckf(), dtype=np.float32), ys.astype(np.float32))
    timing.require_agreement("float32", single.result, cubature.result, 10 * tolerance)
    yield row("ckf(), float32", "ours in float64", single, cubature, count)
    yield one_long_run(problem)
    yield online(problem, np.asarray(ys[0]), tolerance)


def one_long_run(problem):
    ys = problem.data(1, LONG_RUN)[0][0]
    ours, run = timing.measure(means(problem, kj.ckf()), ys), peers.dynamax_cubature(problem)
    theirs = timing.measure(jax.jit(lambda ys: run(ys).filtered_means), ys)
    tolerance = hundredth_of_deviation(problem, ys)
    timing.require_agreement("long run", ours.result, theirs.result, tolerance)
    return row("ckf(), one long run", "dynamax", ours, theirs, LONG_RUN)


def online(problem, ys, tolerance):
    model, method = problem.model(), kj.ckf()
    start = kj.init(model, method)

    def track():
        state, found = start, []
        for y in ys:
            state, estimate = kj.step(model, method, state, y)
            found.append(estimate.mean)
        return found

    ours, theirs = timing.measure(track), timing.measure(peers.filterpy_cubature, problem, ys)
    timing.require_agreement("step, FilterPy", ours.result, theirs.result, tolerance)
    return row("step() from Python", "FilterPy", ours, theirs, len(ys))


def main():
    timing.use_cores(1)
    header = "Work", "Beside", "Best, ns", "Median, ns", "Theirs, ns", "Ratio", "Of medians"
    for make in (problems.turn, problems.ranges, problems.pseudoranges, problems.inertial):
        problem = make()
        rows = list(compare(problem, thorough=make in (problems.turn, problems.ranges)))
        timing.print_table(f"Time per run and step: {problem.name}", header, rows)


if __name__ == "__main__":
    main()
