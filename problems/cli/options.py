"""The flags of ``sdlra run``, and the objects that they describe."""

import argparse
import math
import textwrap
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

import torch_sdlra as sd

from .. import (
    AllenCahn,
    FokkerPlanck,
    Heisenberg,
    LandauDamping,
    Lattice,
    Lyapunov,
    PlaneSource,
    Problem,
    Radiation,
    Riccati,
    Schrodinger,
    TwoStream,
    VlasovBGK,
    VlasovPoisson,
    Weibel,
)

PROBLEMS: dict[str, type[Problem]] = {
    "allen-cahn": AllenCahn,
    "fokker-planck": FokkerPlanck,
    "lyapunov": Lyapunov,
    "schrodinger": Schrodinger,
    "two-stream": TwoStream,
    "landau": LandauDamping,
    "weibel": Weibel,
    "plane-source": PlaneSource,
    "vlasov-bgk": VlasovBGK,
    "radiation": Radiation,
    "lattice": Lattice,
    "riccati": Riccati,
    "heisenberg": Heisenberg,
}
# Where a problem's defaults differ from BUG at rank 8 with the Runge–Kutta solver.
DEFAULTS: dict[str, dict[str, Any]] = {
    "lyapunov": {"substeps": "exponential"},
    "schrodinger": {"integrator": "ksl"},
    "two-stream": {"integrator": "ksl"},
    "landau": {"integrator": "ksl"},
    "weibel": {"integrator": "strang", "rank": 10},
    "plane-source": {"integrator": "augmented", "rank": 1, "substeps": "exponential"},
    "vlasov-bgk": {"integrator": "imex", "rank": 1},
    "radiation": {"integrator": "imex", "rank": 1},
    "lattice": {"integrator": "augmented", "rank": 1},
    "riccati": {"substeps": "exponential", "rank": 12},
    "heisenberg": {"integrator": "strang", "substeps": "exponential", "rank": 32},
}
INTEGRATORS: dict[str, type[sd.Integrator]] = {
    "ksl": sd.KSL,
    "strang": sd.KSL,
    "bug": sd.BUG,
    "augmented": sd.AugmentedBUG,
    "parallel": sd.ParallelBUG,
    "midpoint": sd.MidpointBUG,
    "imex": sd.IMEX,
    "projected": sd.ProjectedRungeKutta,
    "randomized": sd.RandomizedRungeKutta,
    "dynamical": sd.DynamicalRandomized,
}
_ADAPTIVE = ("augmented", "parallel", "midpoint", "imex")
_NO_SUBSTEPS = ("projected", "randomized", "imex")
# The flags that only some integrators take.
_TAKEN_BY = {
    "devices": ("bug", *_ADAPTIVE),
    "tol": _ADAPTIVE,
    "max_rank": _ADAPTIVE,
    "conserve": _ADAPTIVE,
    "order": _NO_SUBSTEPS,
    "oversampling": ("randomized", "dynamical"),
    "power_iterations": ("dynamical",),
} | dict.fromkeys(("substeps", "rtol"), tuple(name for name in INTEGRATORS if name not in _NO_SUBSTEPS))
_PARAREAL = ("slices", "coarse_rank", "coarse_dt", "parareal_tol", "max_iterations")
# These do not affect the result, so they may change when a run is resumed.
FREE_ON_RESUME = ("t_end", "device", "devices", "log_dir", "resume", "checkpoint_every", "quiet", "timeout")
_EXAMPLE = "example:\n  sdlra run two-stream --rank 12 --t-end 40 --estimate-error"
Options = dict[str, Any]


def inner_solver(name: str) -> str:
    if name not in ("runge-kutta", "exponential"):
        try:
            sd.Odeint(name)
        except ValueError as error:
            raise argparse.ArgumentTypeError(f"it is neither runge-kutta nor exponential, and {error}") from None
    return name


def number(text: str) -> float:
    """A decimal or a fraction such as 1/60."""
    above, divided, below = text.partition("/")
    divisor = float(below) if divided else 1.0
    if not divisor or not math.isfinite(value := float(above) / divisor):
        raise argparse.ArgumentTypeError(f"{text} is not a finite number; give one such as 0.01 or 1/60")
    return value


def _name(text: str) -> str:
    return text.lower().replace("_", "-").removesuffix("-damping").removesuffix("-bug")


def _list_choices(title: str, kinds: dict[str, Any]) -> str:
    """Each name with the first line of its class's docstring."""
    texts = {name: (kind.__doc__ or "").partition("\n")[0].replace("`", "") for name, kind in kinds.items()}
    texts |= {"strang": "The same as ksl, at second order."} if "strang" in kinds else {}
    lines = (textwrap.fill(f"  {name:<15}{text}", 100, subsequent_indent=" " * 17) for name, text in texts.items())
    return "\n".join([f"{title}:", *lines])


def add_run_options(parser: argparse.ArgumentParser) -> None:
    parser.usage, parser.formatter_class = "%(prog)s PROBLEM [options]", argparse.RawDescriptionHelpFormatter
    parser.description = "\n\n".join(
        [_EXAMPLE, _list_choices("problems", PROBLEMS), _list_choices("integrators", INTEGRATORS)]
    )
    parser.add_argument("problem", nargs="?", default=None, type=_name, choices=PROBLEMS,
                        help="optional with --resume")  # fmt: skip
    add = parser.add_argument_group("problem").add_argument
    add("--n", "--points", type=int, help="grid points on each side, or spins; under torchrun, write --points")
    add("--nx", type=int, nargs="+", help="plasma: points along each of 1 to 3 space axes")
    add("--nv", type=int, nargs="+", help="plasma: points along each velocity axis; plane-source: directions")
    add("--knudsen", type=number, help="vlasov-bgk, radiation: the mean free path (default 0.01 and 0.1)")
    add("--derivative", choices=["centered", "spectral"], help="plasma: how derivatives are taken")
    add("--format", choices=["matrix", "train", "tucker"], help="landau, two-stream: the state (default matrix)")
    add("--rank", type=int, help="the rank, or the initial rank of an adaptive integrator (default: about 8)")
    add("--dt", type=number, help="the step, such as 0.01 or 1/60 (default: the problem's)")
    add("--t-end", type=number, help="the final time (default: the problem's)")
    add("--output-every", type=number, help="time between outputs (default: about 100 outputs)")
    add = parser.add_argument_group("method").add_argument
    add("--integrator", type=_name, choices=INTEGRATORS, help="default: the problem's")
    add("--projection", choices=["orthogonal", "oblique"], help="default orthogonal")
    add(
        "--sketch",
        choices=["auto", "gaussian", "srht", "sparse_sign", "multi", "none"],
        help="none is classical DLRA",
    )
    add("--sketch-size", type=int, help="rows of each sketch")
    add("--orthogonalizer", help="auto, rcholqr, rgs, householder, cholqr2, tsqr, cgs or mgs")
    add("--resample", action="store_true", help="draw new sketches at each step")
    add("--seed", type=int, help="seed of the sketches (default 0)")
    add("--substeps", type=inner_solver, metavar="SOLVER",
        help="runge-kutta (the default), exponential (that of stiff problems), or a torchdiffeq method")  # fmt: skip
    add("--rtol", type=number, help="tolerance of the inner solver")
    add("--tol", type=number, help="adaptive rank: truncation error per unit time")
    add("--max-rank", type=int, help="adaptive rank: the limit")
    add("--conserve", action="store_true", help="adaptive rank: keep the problem's moments")
    add("--step-rtol", type=number, help="control the step to this tolerance, starting from --dt")
    add("--order", type=int, help="imex, projected: 1, 2 (the default) or 3; randomized: 1, 2 or 4 (the default)")
    add("--oversampling", type=int, help="randomized, dynamical: columns beyond the rank (default 5)")
    add("--power-iterations", type=int, help="dynamical: refinements of the range (default 1)")
    add = parser.add_argument_group("parallel in time").add_argument
    add("--parareal", action="store_true", help="run Parareal; under torchrun the processes share the slices")
    add("--slices", type=int, help="equal slices, whose ends are the output times (default 16)")
    add("--coarse-rank", type=int, help="default: half the rank")
    add("--coarse-dt", type=number, help="default: one step a slice")
    add("--parareal-tol", type=number, help="the relative change at which to stop (default 1e-8; float32: 1e-5)")
    add("--max-iterations", type=int, help="default: no limit")
    add = parser.add_argument_group("hardware").add_argument
    add("--device", help="cpu (the default), cuda or cuda:N")
    add("--devices", nargs="+", help="BUG family: one or two devices for the K and L branches")
    add("--dtype", choices=["float64", "float32"], help="default float64")
    add("--timeout", type=number, help="under torchrun: seconds to wait for another process (default 300)")
    add = parser.add_argument_group("output").add_argument
    add("--log-dir", help="folder for the log, figure and checkpoint (default runs/PROBLEM)")
    add("--reference", action="store_true", help="log and print the error against the full solution (small grids)")
    add("--estimate-error", action="store_true", help="log and print the error, from two better runs (any grid)")
    add("--store", action="store_true", help="write every output state to LOG_DIR/states")
    add("--checkpoint-every", type=int, metavar="STEPS", help="default: once a minute")
    add(
        "--resume",
        nargs="?",
        const=True,
        metavar="PATH",
        help="continue the run in PATH, or in the log folder",
    )
    add("--quiet", action="store_true", help="no progress bar")


def _chosen(options: Options, *names: str) -> Options:
    return {name: options[name] for name in names if name in options}


def setting(options: Options, name: str) -> Any:
    """A flag's value, or the problem's default for it."""
    return (
        {"integrator": "bug", "substeps": "runge-kutta", "rank": 8} | DEFAULTS.get(options["problem"], {}) | options
    )[name]


def _refuse(options: Options, names: tuple[str, ...], why: str) -> None:
    for name in _chosen(options, *names):
        raise ValueError(f"--{name.replace('_', '-')} {why}")


def make_problem(options: Options, device: torch.device) -> Problem:
    kind: Any = PROBLEMS[options["problem"]]
    if not issubclass(kind, VlasovPoisson):
        _refuse(options, ("format",), f"is for landau and two-stream; {options['problem']} has one format")
    if kind not in (VlasovBGK, Radiation):
        _refuse(options, ("knudsen",), f"is for vlasov-bgk and radiation; {options['problem']} has no such number")
    if issubclass(kind, VlasovPoisson):
        nx, nv = (options.get(name, [options.get("n", 64)]) for name in ("nx", "nv"))
        count = max(len(nx), len(nv))  # A single number serves for every axis.
        problem = kind(
            *(tuple(n * count if len(n) == 1 else n) for n in (nx, nv)), **_chosen(options, "derivative", "format")
        )
    elif kind in (Weibel, PlaneSource, VlasovBGK):
        _refuse(options, ("n", "derivative"), f"does not suit {options['problem']}, which takes --nx and --nv")
        sizes = {name: x[0] if len(x) == 1 else tuple(x) for name, x in _chosen(options, "nx", "nv").items()}
        if kind is PlaneSource and "nv" in sizes:
            sizes["directions"] = sizes.pop("nv")
        problem = kind(**sizes, **_chosen(options, "knudsen"))
    else:
        _refuse(options, ("nx", "nv", "derivative"), f"is for the plasma problems; {options['problem']} takes --n")
        problem = kind(*_chosen(options, "n").values(), **_chosen(options, "knudsen"))
    return problem.to(device, getattr(torch, options.get("dtype", "float64")))


def make_integrator(options: Options, problem: Problem) -> sd.Integrator:
    name = setting(options, "integrator")
    kind: Any = INTEGRATORS[name]
    for flag, takers in _TAKEN_BY.items():
        if name not in takers:
            _refuse(options, (flag,), f"needs --integrator {' or '.join(takers)}, not {name}")
    settings = _chosen(options, "projection", "sketch", "sketch_size", "orthogonalizer", "resample", "seed")
    settings |= _chosen(options, "devices", "tol", "max_rank", "order", "oversampling", "power_iterations")
    if settings.get("sketch") == "none":
        settings["sketch"] = None
    if name == "strang":
        settings["order"] = 2
    if options.get("conserve"):
        if not hasattr(problem, "moments"):
            raise ValueError(f"--conserve: {options['problem']} has no moments to conserve; leave the flag out")
        settings["conserve"] = problem.moments
    if name in _NO_SUBSTEPS:
        return kind(**settings)
    solver = setting(options, "substeps")
    if solver == "exponential":
        _refuse(options, ("rtol",), "has no effect on the exponential solver; leave it out")
        return kind(substeps=sd.Exponential(), **settings)
    rtol = options.get("rtol")
    return kind(substeps=sd.RungeKutta(rtol) if solver == "runge-kutta" else sd.Odeint(solver, rtol), **settings)


def make_driver(options: Options) -> tuple[Callable[..., sd.Solution], Any]:
    """`solve`, or `parareal` with its settings; and the ``dt`` to call it with."""
    dt = options["dt"]
    if not options.get("parareal"):
        _refuse(options, _PARAREAL, "needs --parareal")
        return sd.solve, sd.AdaptiveStep(options["step_rtol"], first_step=dt) if "step_rtol" in options else dt
    _refuse(options, ("step_rtol",), "does not suit --parareal, which needs the same steps in every iteration")
    _refuse(options, ("estimate_error",), "does not suit --parareal; estimate the error of the run without it")
    settings = {"coarse_rank": max(1, setting(options, "rank") // 2), "tol": options.get("parareal_tol")}
    return partial(sd.parareal, **settings | _chosen(options, "coarse_rank", "coarse_dt", "max_iterations")), dt
