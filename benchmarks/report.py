"""Tables and plots, headed by the hardware and the versions."""

import platform
import re
from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy
import psutil
import scipy
import torch
from matplotlib.figure import Figure

import torch_sdlra

Curves = Mapping[str, Sequence[tuple[float, float]]]


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return found[1] if found else platform.processor()


class Report:
    def __init__(self, suite: str, options: Namespace) -> None:
        self.folder, self.path = options.out, options.out / f"{suite}.md"
        self.folder.mkdir(parents=True, exist_ok=True)
        self.path.write_text("")
        device = torch.cuda.get_device_name(options.device) if options.device.type == "cuda" else "CPU"
        versions = ", ".join(f"{x.__name__} {x.__version__}" for x in (torch_sdlra, torch, numpy, scipy))
        self.text(
            f"# {suite}\n\n{device}; {_processor()} ({torch.backends.cpu.get_cpu_capability()}), {options.threads} "
            f"threads, {psutil.virtual_memory().total / 2**30:.0f} GiB; Python {platform.python_version()}, {versions}."
        )

    def text(self, text: str) -> None:
        print(text, end="\n\n", flush=True)
        with open(self.path, "a") as file:
            file.write(f"{text}\n\n")

    def table(self, title: str, rows: Sequence[Mapping[str, Any]]) -> None:
        names = list(dict.fromkeys(name for row in rows for name in row))
        lines = [names, ["---"] * len(names), *([_cell(row.get(name, "")) for name in names] for row in rows)]
        self.text(f"## {title}\n\n" + "\n".join(f"| {' | '.join(line)} |" for line in lines))

    def plot(self, name: str, panels: Mapping[str, Curves], xlabel: str, ylabel: str) -> None:
        figure = Figure((1.8 + 4.2 * len(panels), 3.8), layout="constrained")
        for axes, (title, curves) in zip(
            figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
        ):
            for index, (label, points) in enumerate(curves.items()):
                axes.loglog(*zip(*points, strict=True), "o-" if index < 10 else "s--", markersize=4, label=label)
            axes.set(title=title, xlabel=xlabel, ylabel=ylabel)
            axes.grid(color="0.92")
            axes.tick_params(which="minor", labelbottom=False)
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
        figure.savefig(self.folder / f"{name}.png", dpi=120)


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:.0f}" if 100 <= value < 1e6 else f"{value:.3g}"
