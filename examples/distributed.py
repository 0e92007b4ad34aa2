"""4D Landau damping with the rows shared among processes: ``torchrun --nproc-per-node 2 distributed.py``."""

import argparse

import torch

import torch_sdlra as sd
from sdlra_problems import LandauDamping

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cpu", help="cpu (gloo), or cuda (NCCL, one GPU a process)")
parser.add_argument("--t-end", type=float, default=10.0)
options = parser.parse_args()

with sd.process_group(options.device) as device:
    problem = LandauDamping((32, 32), (48, 48)).to(device)
    solution = sd.solve(
        problem.field,
        problem.initial_state(rank=10, distributed=True),
        torch.linspace(0, options.t_end, 11),
        dt=0.02,
        integrator=sd.KSL(),
        callbacks=[sd.TensorBoardLogger("runs/distributed", problem.observables), sd.ProgressBar()],
    )
    # Observables sum over rows, so every process computes them, and one prints.
    energy = problem.observables(solution.states[-1])["electric_energy"]
    if torch.distributed.get_rank() == 0:
        print(f"electric energy: {energy:.6f}")
