"""Learn the drift and the diffusion of a Fokker–Planck equation from snapshots of its solution."""

import math

import torch
import torchdiffeq
from torch import nn
from torch.utils.tensorboard import SummaryWriter

import torch_sdlra as sd

N, RANK = 32, 12
torch.set_default_dtype(torch.float64)
x = torch.arange(N) * 2 * math.pi / N


class Model(nn.Module):
    """fₜ = D Δf − ∇·(μ f), with μ₁(x, y) = a sin x cos y + b cos x and μ₂(x, y) = μ₁(y, x)."""

    def __init__(self, diffusion: float, a: float, b: float) -> None:
        super().__init__()
        self.diffusion, self.drift = nn.Parameter(torch.tensor(diffusion)), nn.Parameter(torch.tensor([a, b]))

    def field(self) -> sd.Field:
        first, second = (sd.Stencil.derivative(N, 2 * math.pi, order) for order in (1, 2))
        along, across = torch.stack([x.sin(), x.cos()], 1), torch.stack([x.cos(), torch.ones(N)], 1)
        return (
            self.diffusion * (sd.Linear(second, None) + sd.Linear(None, second))
            - sd.Linear(first, None) @ sd.Hadamard(sd.LowRank(along, self.drift.diag(), across))
            - sd.Linear(None, first) @ sd.Hadamard(sd.LowRank(across, self.drift.diag(), along))
        )

    def values(self) -> dict[str, float]:
        return {"diffusion": self.diffusion.item(), "a": self.drift[0].item(), "b": self.drift[1].item()}


# The data come from a dense solver, so they owe nothing to the method that is fitted to them.
truth, times = Model(0.5, 1.0, -0.7), torch.linspace(0, 0.3, 4)
start = torch.exp(torch.cos(x[:, None] - 1) + torch.sin(x[None, :]) + 0.5 * torch.cos(x[:, None] - 2 * x[None, :]))
with torch.no_grad():
    dense = torchdiffeq.odeint(truth.field(), start, times, rtol=1e-9)
snapshots = [sd.LowRank.from_dense(matrix, RANK) for matrix in dense]

model, writer, losses = Model(0.2, 0.3, 0.0), SummaryWriter("runs/learn-fokker-planck"), []
optimizer = torch.optim.LBFGS(model.parameters(), max_iter=12, line_search_fn="strong_wolfe")


def closure() -> torch.Tensor:
    optimizer.zero_grad()
    states = sd.solve(
        model.field(), snapshots[0], times, dt=0.0125, integrator=sd.KSL(substeps=sd.Odeint("rk4"))
    ).states
    loss = sum((y.distance(data) / data.norm()) ** 2 for y, data in zip(states[1:], snapshots[1:], strict=True))
    loss.backward()
    losses.append(loss.item())
    writer.add_scalar("loss", loss.item(), len(losses))
    for name, value in model.values().items():
        writer.add_scalar(f"parameters/{name}", value, len(losses))
    return loss


optimizer.step(closure)
writer.close()
for name, value in model.values().items():
    print(f"{name}: {value:.5f} (true {truth.values()[name]})")
