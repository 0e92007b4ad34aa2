"""The benchmark command."""

import argparse
import importlib
from pathlib import Path

import torch

from .report import Report

SUITES = (
    "wide",
    "commands",
    "small",
    "calls",
    "learning",
    "errors",
    "basis",
    "vlasov",
    "accuracy",
    "kernels",
    "scaling",
    "anisotropic",
    "stiff",
    "coupled",
    "processes",
    "latency",
    "integrators",
    "memory",
    "power",
    "parareal",
    "trains",
)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description="Writes SUITE.md and plots for each suite.")
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(SUITES)} (default: all)")
    parser.add_argument("--device", type=torch.device, default="cpu", help="cpu or cuda")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--ensign", type=Path, help="an existing binary of Ensign's vlasov_poisson example")
    second_order = "existing binaries of its linear_landau_3d example, at rank 10, with steps that divide 0.4"
    parser.add_argument("--ensign-second-order", type=Path, nargs="+", default=[], help=second_order)
    parser.add_argument("--baseline", type=Path, help="a folder into which pip has installed another release")
    parser.add_argument("--cases", nargs="+", metavar="CASE", help="the rows of the suite wide (default: all)")
    parser.add_argument("--rounds", type=int, default=3, help="how often the codes of a comparison take turns")
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"))
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that a suite runs")
    options = parser.parse_args()
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"unknown suites {sorted(unknown)}; choose from {', '.join(SUITES)}")
    if options.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("--device cuda: PyTorch sees no CUDA device; use --device cpu")
    for binary in filter(None, [options.ensign, *options.ensign_second_order]):
        if not binary.is_file():
            parser.error(f"Ensign's binary {binary} is not a file")
    torch.set_num_threads(options.threads)
    options.rounds = 1 if options.quick else options.rounds
    for suite in options.suites or SUITES:
        importlib.import_module(f"benchmarks.{suite}").run(Report(suite, options), options)


if __name__ == "__main__":
    main()
