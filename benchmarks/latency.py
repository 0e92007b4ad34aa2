"""A step on two processes whose messages are delayed, as by a network. The delay is simulated."""

import json
import sys
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import torch

import torch_sdlra as sd
from sdlra_problems import LandauDamping
from torch_sdlra.orthogonalize import SKETCHED

from .measure import spread, timed_steps, torchrun
from .report import Report

DELAYS = (0.0, 1e-4, 1e-3)
METHODS = ("auto", "rcholqr", "cholqr2", "rgs", "householder")
_STEPS, _SKIPPED = 8, 4


@contextmanager
def delayed_messages(delay: float) -> Iterator[None]:
    """Each exchange waits ``delay`` seconds, once for all the messages that travel at the same time."""

    def slowed(send: Callable[..., Any]) -> Callable[..., Any]:
        def method(*arguments: Any) -> Any:
            arrival = time.perf_counter() + delay
            while time.perf_counter() < arrival:  # Sleeping is too coarse for 0.1 ms.
                pass
            return send(*arguments)

        return method

    with mock.patch.multiple(sd.Rows, _swap=slowed(sd.Rows._swap), _reduce=slowed(sd.Rows._reduce)):
        yield


def worker(n: int, rounds: int, device_name: str) -> None:
    with sd.process_group(device_name) as device, torch.no_grad():
        problem = LandauDamping((n,) * 3, (n,) * 3).to(device)
        y0 = problem.initial_state(10, distributed=True)
        times: dict[str, list[list[float]]] = {name: [[] for _ in DELAYS] for name in METHODS}
        for _ in range(rounds):
            for name, samples in times.items():
                sketch: dict[str, Any] = {} if name in ("auto", *SKETCHED) else {"sketch": None}
                for delay, found in zip(DELAYS, samples, strict=True):
                    with delayed_messages(delay):
                        clock = timed_steps(problem, y0, sd.KSL(orthogonalizer=name, **sketch), _STEPS, _SKIPPED)
                    found.append(1e3 * clock["s/step"])
        if torch.distributed.get_rank() == 0:
            print(json.dumps(times))


def run(report: Report, options: Namespace) -> None:
    n = 4 if options.quick else 16
    if options.device.type == "cuda" and torch.cuda.device_count() < 2:
        return report.text("Skipped: this suite needs two GPUs.")
    times = torchrun(2, __name__, n, options.rounds, options.device.type)
    rows = [
        {"basis update": name}
        | {f"{1e3 * delay:g} ms": spread(found) for delay, found in zip(DELAYS, samples, strict=True)}
        for name, samples in times.items()
    ]
    report.table(f"Milliseconds a step of Landau damping on {n}³ × {n}³ at rank 10, by the simulated delay", rows)


if __name__ == "__main__":
    worker(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
