"""What each process of test_processes.py runs. The first one saves the results."""

import sys
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import pytest
import scipy.sparse
import torch
import torch.distributed as dist

import torch_sdlra as sd
from sdlra_problems import AllenCahn, FokkerPlanck, LandauDamping, Lyapunov, Riccati, Schrodinger, TwoStream, Weibel
from tests.helpers import C128, F64, everything_large, final, randn, random_state
from torch_sdlra.orthogonalize import METHODS


def counting_collectives(function, *arguments):
    with ExitStack() as stack:
        names = ("all_reduce", "batch_isend_irecv")
        spies = [stack.enter_context(mock.patch.object(dist, name, wraps=getattr(dist, name))) for name in names]
        result = function(*arguments)
    return result, sum(spy.call_count for spy in spies)


def runs():
    fokker_planck, plasma = FokkerPlanck(47), TwoStream(23, 25)
    yield "fokker-planck ksl", fokker_planck, sd.KSL(), 3
    yield "fokker-planck bug", fokker_planck, sd.BUG(substeps=sd.Odeint("dopri5")), 2
    yield (
        "fokker-planck oblique",
        fokker_planck,
        sd.BUG(sketch="srht", projection="oblique", resample=True),
        5,
    )
    yield "fokker-planck conserving", fokker_planck, sd.MidpointBUG(1e-2, conserve=fokker_planck.moments), 1
    yield "allen-cahn", AllenCahn(41), sd.BUG(sketch="multi", substeps=sd.Exponential()), 2
    yield "allen-cahn parallel", AllenCahn(41), sd.ParallelBUG(1e-3, sketch="sparse_sign"), 2
    for kind in (sd.ProjectedRungeKutta, sd.RandomizedRungeKutta, sd.DynamicalRandomized):
        yield kind.__name__, AllenCahn(41), kind(), 2
    yield "lyapunov", Lyapunov(301), sd.BUG(substeps=sd.Exponential()), 2
    yield "riccati", Riccati(300), sd.BUG(substeps=sd.Exponential()), 1
    yield "schrodinger", Schrodinger(25), sd.KSL(2, sketch=None), 1
    yield "two-stream", plasma, sd.AugmentedBUG(1e-5, conserve=plasma.moments), 2
    yield "landau ksl", LandauDamping((7, 6), (11, 10)), sd.KSL(), 3
    yield "landau bug", LandauDamping((7, 6), (11, 10)), sd.BUG(substeps=sd.Exponential()), 2


def main(folder):
    results = {}
    for name, problem, integrator, steps in runs():
        y0 = problem.initial_state(5, distributed=True)
        y = final(problem.field, y0, steps * problem.dt, problem.dt, integrator)
        assert y.left.shape[0] == y.partition[0].count <= problem.shape[0] * 1.3 / dist.get_world_size()
        results[name] = {"state": y.dense(), **problem.observables(y)}

    field = sd.Pointwise(torch.sin) + sd.Linear(
        scipy.sparse.random_array((50, 50), density=0.1, rng=0), randn(35, 35) / 6
    )
    ensemble = random_state(50, 35, 2, batch=(2,)).shard()
    results["other terms"] = {
        "state": final(
            field + sd.Pointwise(torch.cos, 30) + sd.Linear() * sd.Linear(None, randn(35)),
            ensemble,
            0.01,
            sd.AdaptiveStep(1e-2, first_step=0.01),
            sd.KSL(),
        ).dense()
    }

    problem, before = LandauDamping((6, 5, 4), (6, 4, 5)), sd.kernel_calls()
    with everything_large():
        y = final(problem.field, problem.initial_state(4, distributed=True), 0.02, 0.01, sd.KSL())
    assert sd.kernel_calls() > before
    results["kernels"] = {"state": y.dense()}

    wide = sd.Axis(sd.Stencil(17, {-3: 1, -1: 2j, 0: -1, 2: 0.5 + 1j}), (17, 3), 0)
    upwind, plain = sd.Stencil(40, {-1: 1, 0: -1}), sd.Stencil(40, [1, -2, 1])
    field = sd.Linear(2 * wide + sd.Diagonal(randn(51)), upwind) + sd.Linear(wide.adjoint(), upwind + 1j * plain)
    y0 = random_state(51, 40, 3, dtype=C128).shard(granule=(3, 1))
    for name, kernels in ("halos", True), ("halos in some kernels", dist.get_rank() == 1):
        with everything_large(kernels):
            results[name] = {"state": final(field, y0, 0.02, 0.01, sd.BUG()).dense()}

    problem, path = Weibel(9, (8, 6)), folder / "system"
    y0, times = problem.initial_state(4, distributed=True), [0, 0.1, 0.2]
    sd.solve(problem.field, y0, times[:2], 0.1, sd.KSL(2), [sd.Checkpoint(path), sd.TensorBoardLogger(folder / "logs")])
    dist.barrier()
    y = sd.solve(problem.field, y0, times, 0.1, sd.KSL(2), resume=path).states[-1]
    assert y["f"].left.shape[0] == y["f"].partition[0].count
    results["system"] = {"state": y["f"].dense(), **problem.observables(y)}
    if y["f"].distributed:
        local = sd.System(f=sd.Linear(), x=lambda t, y: y["f"].left.sum())
        with pytest.raises(ValueError, match="each process another slope"):
            sd.solve(local, {"f": y["f"], "x": 0.0}, times, 0.1)

    problem = TwoStream(23, 25)
    solution = sd.solve(problem.field, problem.initial_state(1, distributed=True), [0, 1], tol=1e-3)
    results["tolerance"] = {"state": solution[-1].dense(), "rank": torch.tensor(solution.stats["chosen"]["rank"])}
    assert 0 < solution.stats["estimated_error"][-1] < 1e-3

    rows = sd.Rows.split(1001)
    for rank in (3, 7):
        block, sketch = randn(1001, rank, dtype=C128), sd.default_sketch(1001, rank, dtype=F64, rows=rows)
        assert sketch.transposed.shape[0] == rows.count
        for method in METHODS:
            (basis, upper), count = counting_collectives(sd.orthogonalize, rows.take(block), sketch, method)
            assert torch.allclose(rows.gather(basis) @ upper, block)
            results[f"{method} {rank}"] = {"state": upper.abs(), "collectives": count}

    problem, path = FokkerPlanck(20), folder / "checkpoint"
    y0 = problem.initial_state(3, distributed=True)
    whole = sd.solve(problem.field, y0, [0, 0.001, 0.002], 0.001)
    sd.solve(
        problem.field,
        y0,
        [0, 0.001],
        0.001,
        callbacks=[sd.Checkpoint(path), sd.TensorBoardLogger(folder, problem.observables)],
    )
    dist.barrier()
    assert torch.equal(
        sd.solve(problem.field, y0, [0, 0.001, 0.002], 0.001, resume=path).states[-1].left,
        whole.states[-1].left,
    )
    if dist.get_rank() == 0:
        torch.save(results, folder / "results")


if __name__ == "__main__":
    with sd.process_group(timeout=120), torch.no_grad():
        main(Path(sys.argv[1]))
