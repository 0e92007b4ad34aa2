"""The local maxima of a formula. Cross approximation starts from them, since it would not find a second one itself."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...backends import draws

# Points of the grid, as the indices of each of some modes.
Points = dict[int, Tensor]
Read = Callable[[Sequence[Tensor], Sequence[int]], Tensor]
_MOST_PEAKS, _SWEEPS, _CANDIDATES = 8, 2, 24


class Peaks(NamedTuple):
    """Their ``points``, the highest first. Row p of ``shares[k]`` is |f|² along mode k through peak p, of sum 1."""

    points: Points
    shares: list[Tensor]

    def draw(self, count: int, generator: torch.Generator) -> Points:
        """About ``count`` points, equally many around each peak."""
        each = max(1, count // len(self.shares[0]))
        levels = (x.new_empty(len(x), each).uniform_(generator=generator) for x in self.shares)
        found = (torch.searchsorted(x.cumsum(-1), level) for x, level in zip(self.shares, levels, strict=True))
        return {k: index.flatten().clamp(max=self.shares[k].shape[-1] - 1) for k, index in enumerate(found)}

    def log_density(self, points: Points) -> Tensor:
        """The logarithm of the probability with which `draw` gives each of ``points``."""
        logs = torch.stack([x[:, points[k]].log() for k, x in enumerate(self.shares)]).sum(0)
        return (logs - logs.new_tensor(len(logs)).log()).logsumexp(0)


@torch.no_grad()
def find_peaks(read: Read, shape: Sequence[int], starts: Points, seed: int) -> Peaks:
    """Climb from each of ``starts`` along one mode after the other. ``read`` is `Formula.read`."""
    points, rng, device = dict(starts), draws.generator(seed, 4), starts[0].device

    def along(mode: int, index: Tensor) -> Tensor:
        indices = [index if k == mode else points[k][:, None] for k in range(len(shape))]
        return read(indices, (len(points[0]), index.shape[-1])).abs().double()

    for _ in range(_SWEEPS):
        for mode, size in enumerate(shape):
            some = torch.from_numpy(rng.choice(size, min(size, _CANDIDATES), replace=False)).to(device)
            index = torch.cat([points[mode][:, None], some.expand(len(points[mode]), -1)], -1)
            points[mode] = index.gather(-1, along(mode, index).argmax(-1, keepdim=True))[:, 0]
        points = dict(enumerate(torch.stack(list(points.values())).unique(dim=1)))
    heights = along(0, points[0][:, None])[:, 0]
    chosen = _choose_apart(torch.stack(list(points.values()), -1) / heights.new_tensor(shape), heights)
    points = {mode: index[chosen] for mode, index in points.items()}
    fibres = (along(mode, torch.arange(size, device=device)[None]) for mode, size in enumerate(shape))
    squares = [(x / x.amax(-1, keepdim=True)).square().nan_to_num(1) for x in fibres]
    return Peaks(points, [x / x.sum(-1, keepdim=True) for x in squares])


def _choose_apart(places: Tensor, heights: Tensor) -> list[int]:
    """The highest point, and then those far from the chosen ones. On a long mode many climbs end near one peak."""
    chosen = [int(heights.argmax())]
    while len(chosen) < min(_MOST_PEAKS, int((heights > 0).sum())):
        distances = torch.cdist(places, places[chosen], compute_mode="donot_use_mm_for_euclid_dist").amin(-1)
        chosen.append(int((distances * (heights / heights.max()) ** 0.125).argmax()))
    return chosen
