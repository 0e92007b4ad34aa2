"""Find a static external field that suppresses the two-stream instability, starting from none."""

import argparse
from pathlib import Path

import torch
import torchdiffeq
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

import torch_sdlra as sd
from sdlra_problems import TwoStream

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--points", type=int, default=64)
parser.add_argument("--t-end", type=float, default=25.0)
parser.add_argument("--iterations", type=int, default=6)
parser.add_argument("--log-dir", type=Path, default=Path("runs/control"))
options = parser.parse_args()

n, plasma = options.points, TwoStream(options.points, options.points)
y0, times = plasma.initial_state(10), torch.linspace(0, options.t_end, 51, dtype=torch.float64)
x = torch.arange(n, dtype=torch.float64) * plasma.length / n
waves = torch.stack([wave(0.2 * k * x) for k in (1, 2) for wave in (torch.sin, torch.cos)])
amplitudes = torch.nn.Parameter(torch.zeros(len(waves), dtype=torch.float64))  # in units of 0.01


def controlled() -> sd.Field:
    return plasma.field + sd.Linear(0.01 * amplitudes @ waves, sd.Stencil.derivative(n, 12.0))


def energies(states: list[sd.LowRank]) -> torch.Tensor:
    return torch.stack([plasma.observables(y)["electric_energy"] for y in states])


@torch.no_grad()
def dense_energies() -> torch.Tensor:
    arrays = torchdiffeq.odeint(controlled(), y0.dense(), times, rtol=1e-8, atol=1e-11)
    return energies([sd.LowRank.from_dense(f, n) for f in arrays])


def loss() -> torch.Tensor:
    """The mean electric energy in the last fifth of the run, relative to that without control."""
    optimizer.zero_grad()
    value = energies(sd.solve(controlled(), y0, times, 0.1, sd.KSL())[-10:]).mean() / free[-10:].mean()
    value.backward()
    history.append(value.item())
    writer.add_scalar("loss", history[-1], len(history))
    writer.add_scalars("amplitudes", {str(k): a for k, a in enumerate(amplitudes.tolist())}, len(history))
    return value


free, history = dense_energies(), list[float]()
optimizer = torch.optim.LBFGS([amplitudes], max_iter=options.iterations, line_search_fn="strong_wolfe")
with SummaryWriter(options.log_dir) as writer:
    optimizer.step(loss)
confirmed = dense_energies()

figure = Figure((5.5, 3.2), layout="constrained")
axes = figure.add_subplot(xlabel="t", ylabel="electric energy", yscale="log")
axes.plot(times, free, label="without control")
axes.plot(times, confirmed, label="with control")
axes.legend()
figure.savefig(options.log_dir / "energy.png")
print(f"remaining share at low rank: {min(history):.3g}")
print(f"remaining share in a dense solve: {confirmed[-10:].mean() / free[-10:].mean():.3g}")
