"""What needs a fresh process: the first call, a second core, and narrower vectors."""

import time

import numpy as np

import kalmanjax as kj
from benchmarks import filters, peers, problems, timing


def first_call(name, library):
    """Seconds for tracing, compiling and one small call, with nothing cached."""
    problem = getattr(problems, name)()
    start = problem.h(problem.m0, None, np)
    ys = np.broadcast_to(start, (problems.RUNS, 2, len(start))).copy()
    if library == "dynamax":
        call = filters.peer_means(peers.dynamax_cubature(problem, prior=(problem.m0, problem.P0)))
    else:
        call = filters.means(problem, kj.ckf())
    started = time.process_time()
    call(ys).block_until_ready()
    return time.process_time() - started


def wall_time(name):
    problem = getattr(problems, name)()
    call = filters.means(problem, kj.ckf())
    return timing.measure(call, problem.data()[0], wall=True).best


def main():
    rows = []
    for name in ("turn", "ranges"):

        def fresh(function, *args, name=name, **settings):
            return timing.in_fresh_process("benchmarks.machine", function, name, *args, **settings)

        ours, theirs = (
            min(fresh("first_call", library) for _ in range(3))
            for library in ("kalmanjax", "dynamax")
        )
        settings = {}, {"cores": 2}, {"KALMANJAX_CPU": "haswell"} if has_avx2() else None
        rounds = [
            [np.nan if each is None else fresh("wall_time", **each) for each in settings]
            for _ in range(3)
        ]
        one, two, avx2 = np.min(rounds, axis=0)
        rows.append((name, ours, theirs, ours / theirs, one / two, one / avx2))
    header = "Problem", "First call, s", "dynamax's, s", "Ratio", "Two cores", "AVX2 code"
    timing.print_table("ckf(): the first call, and speeds relative to one core", header, rows)


def has_avx2():
    import llvmlite.binding

    return bool(llvmlite.binding.get_host_cpu_features().get("avx2"))


if __name__ == "__main__":
    main()
