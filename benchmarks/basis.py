"""The basis update beside library QR, an equally tuned CholeskyQR2, and the machine's limit."""

import statistics
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import scipy.linalg
import torch
from threadpoolctl import threadpool_limits

import torch_sdlra as sd
from torch_sdlra.backends import tall
from torch_sdlra.support.memory import available_bytes

from .measure import seconds, side_by_side, spread
from .report import Report

SHAPES = [(10**4, 10), (10**5, 10), (10**6, 10), (10**7, 10), (10**4, 100), (10**5, 100), (10**6, 100)]
# The slow methods are timed up to this many entries.
_MOST_ENTRIES = 10**7
_SKETCHES = {"gaussian": sd.GaussianSketch, "srht": sd.SRHTSketch, "sparse sign": sd.SparseSignSketch}


def _baselines(block: torch.Tensor, sketch: sd.Sketch, out: torch.Tensor) -> Iterator[tuple[str, Callable[[], Any]]]:
    for method in ("rgs", "tsqr", "cgs", "mgs"):
        yield method, partial(sd.orthogonalize, block, sketch, method, out)
    if block.dtype == torch.float64:
        yield "rgs mixed", partial(sd.orthogonalize, block, sketch, "rgs", out, update_dtype=torch.float32)
    for name, kind in _SKETCHES.items():
        other = kind(sketch.dim, 2 * block.shape[1], dtype=block.dtype, device=block.device)
        other(block[:, :1])
        yield name, partial(sd.orthogonalize, block, other, "rcholqr", out)
    yield "SciPy QR", partial(scipy.linalg.qr, block.cpu().numpy(), mode="economic", check_finite=False)


def measure(m: int, r: int, dtype: torch.dtype, device: torch.device) -> tuple[dict[str, float], float]:
    """Seconds for each method, and for the first call of the default, which compiles."""
    block = torch.randn(m, r, dtype=dtype, generator=torch.Generator().manual_seed(0)).to(device)
    out, small, sketch = (
        torch.zeros_like(block),
        block[:r].clone(),
        sd.default_sketch(m, r, dtype=dtype, device=device),
    )
    fast = {
        "default": partial(sd.orthogonalize, block, sketch, out=out),
        "rcholqr": partial(sd.orthogonalize, block, sketch, "rcholqr", out),
        "cholqr2": partial(sd.orthogonalize, block, None, "cholqr2", out),
        "copy": partial(out.copy_, block),
        "product": partial(tall.times, block, small),
    }
    first, large = seconds(fast["default"]), m * r > 5 * 10**7
    times = side_by_side(fast, 3 if large else 15)
    times["limit"] = max(times.pop("copy"), times.pop("product"))
    times |= side_by_side({"torch QR": partial(torch.linalg.qr, block)}, 1 if large else 3)
    for name, function in _baselines(block, sketch, out) if m * r <= _MOST_ENTRIES else ():
        times |= side_by_side({name: function}, 1 if m * r > 5 * 10**6 else 3)
    sd.empty_cache()
    return times, first


def run(report: Report, options: Namespace) -> None:
    first_calls = []
    for dtype in (torch.float64, torch.float32):
        results: dict[tuple[int, int], list[dict[str, float]]] = {}
        for m, r in ([(500, 10), (1000, 10)] if options.quick else SHAPES) * options.rounds:
            if 10 * m * r * dtype.itemsize < available_bytes(options.device):
                with threadpool_limits(options.threads):
                    times, first = measure(m, r, dtype, options.device)
                results.setdefault((m, r), []).append(times)
                first_calls.append(first - times["default"])
        name = str(dtype).removeprefix("torch.")
        rows = [
            {"rows": m, "rank": r, "default, ms": spread(1e3 * x["default"] for x in rounds)}
            | {method: spread(x[method] / x["default"] for x in rounds) for method in list(rounds[0])[1:]}
            for (m, r), rounds in results.items()
        ]
        report.table(f"The time of each method divided by that of the default, in {name}", rows)
        panels: dict[str, dict[str, list[tuple[float, float]]]] = {}
        for (m, r), rounds in results.items():
            for method in rounds[0]:
                point = m, statistics.median(x[method] for x in rounds)
                panels.setdefault(f"rank {r}, {name}", {}).setdefault(method, []).append(point)
        report.plot(f"basis-{name}", panels, "rows", "seconds")
    report.text(f"Compilation is excluded. It added at most {max(first_calls):.1f} s to a first call.")
