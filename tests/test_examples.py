"""Every example, every Python block of the docs, and the benchmark command run."""

import doctest
import inspect
import re
import runpy
import shlex
import subprocess
import sys

import pytest
import torch

import sdlra_problems.cli
import torch_sdlra as sd
from sdlra_problems import LandauDamping
from tests.helpers import ROOT, final, torchrun

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture
def example(monkeypatch, capsys):
    def run(name, flags=""):
        monkeypatch.setattr(sys, "argv", [name, *flags.split()])
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return printed(capsys.readouterr().out)

    return run


def printed(output):
    return {name: float(value) for name, value in re.findall(r"^([\w ]+): (\S+)", output, re.MULTILINE)}


def landau_energy(nx, nv, t_end, dt, integrator):
    problem = LandauDamping(nx, nv)
    return problem.observables(final(problem.field, problem.initial_state(10), t_end, dt, integrator))[
        "electric_energy"
    ].item()


def test_no_example_is_left_out():
    source = (ROOT / "tests/test_examples.py").read_text()
    assert all(path.name in source for path in (ROOT / "examples").glob("*.py"))


def test_two_stream(example):
    values = example("two_stream.py", "--t-end 3")
    assert values["final rank"] > 3 and values["mass drift"] < 1e-12


@pytest.mark.thorough
def test_two_gpus(example):
    energy = example("two_gpus.py", "--devices cpu cpu --n 8 --steps 5")["electric energy"]
    assert energy == pytest.approx(landau_energy((8,) * 3, (8,) * 3, 0.05, 0.01, sd.BUG()), abs=1e-6)


@pytest.mark.slow
def test_distributed():
    energy = printed(torchrun(ROOT / "examples" / "distributed.py", "--t-end", "0.2", check=True).stdout)[
        "electric energy"
    ]
    assert energy == pytest.approx(landau_energy((32, 32), (48, 48), 0.2, 0.02, sd.KSL()), abs=1e-6)


@pytest.mark.thorough
def test_burgers(example):
    values = example("burgers_uq.py", "--points 64 --samples 300 --t-end 0.5")
    assert values["error of one sample"] < 1e-3 and 4 < values["rank"] < 30


@pytest.mark.thorough
def test_parametric_heat(example):
    values = example("parametric_heat.py", "--points 23 --parameters 6 --t-end 0.02")
    assert values["error of one sample"] < 5e-3 and 2 < values["rank"] < 30
    assert 0.01 < values["largest standard deviation"] / values["largest mean"] < 0.2


@pytest.mark.thorough
def test_learning_recovers_the_parameters_to_one_percent(example):
    assert example("learn_fokker_planck.py") == pytest.approx({"diffusion": 0.5, "a": 1.0, "b": -0.7}, rel=0.01)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name == "gallery.md"))
        for page in PAGES
        if blocks(page, "python")
    ],
)
def test_the_python_blocks_of_a_page_run_in_order(page):
    namespace = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
    assert namespace["sd"] is sd


@pytest.mark.thorough
def test_the_documented_sdlra_commands_run():
    """Each is cut short; the other shell lines install, or have tests of their own."""
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("sdlra run")]
    assert len(commands) > 3
    for command in commands:
        assert sdlra_problems.cli.main([*command, "--t-end", "0.05", "--quiet"]) == 0, command


@each_page
def test_links_lead_somewhere(page):
    targets = [target for target in re.findall(r"\]\(([^)#]+)", page.read_text()) if "://" not in target]
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_every_public_name():
    entries = {line for page in (ROOT / "docs/reference").glob("*.md") for line in page.read_text().splitlines()}
    names = [f"{package.__name__}.{name}" for package in (sd, sdlra_problems) for name in package.__all__]
    assert [name for name in names if f"::: {name}" not in entries] == []


def test_the_reference_names_every_argument():
    missing = []
    for package in (sd, sdlra_problems):
        for name in set(package.__all__) - {"Run", "Sweep", "Field"}:  # Users make none of these themselves.
            value = getattr(package, name)
            if callable(value) and not (isinstance(value, type) and issubclass(value, BaseException)):
                text = inspect.getdoc(value)
                if other := re.search(r"takes the arguments of `(\w+)`", " ".join(text.split())):
                    text += inspect.getdoc(getattr(package, other[1]))
                arguments = set(inspect.signature(value).parameters) - {"settings"}
                missing += [f"{name}: {x}" for x in arguments if not re.search(rf"\b{x}(:|``|\[)", text)]
    assert missing == []


def test_the_examples_of_the_reference_print_what_they_show():
    names, runner = {"torch": torch, "sd": sd, "sdlra_problems": sdlra_problems}, doctest.DocTestRunner()
    for package in (sd, sdlra_problems):
        for name in package.__all__:
            text = getattr(package, name).__doc__ or ""
            runner.run(doctest.DocTestParser().get_doctest(text, dict(names), name, None, None))
    assert runner.failures == 0 and runner.tries > 50


def test_the_table_of_formats_is_current():
    assert runpy.run_path(ROOT / "docs/hooks.py")["table_of_formats"]() in (ROOT / "docs/formats.md").read_text()


@pytest.mark.slow
def test_the_control_suppresses_the_instability(example):
    values = example("control_two_stream.py", "--points 32 --t-end 20")
    assert values["remaining share in a dense solve"] < 0.05


@pytest.mark.thorough
def test_the_benchmark_command_writes_its_tables(tmp_path):
    command = [
        sys.executable,
        "-m",
        "benchmarks",
        "basis",
        "integrators",
        "power",
        "wide",
        "--quick",
        "--threads",
        "1",
        "--out",
        tmp_path,
    ]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    assert "| torch QR |" in (tmp_path / "basis.md").read_text() and (tmp_path / "integrators.png").exists()
    assert "| geometric mean |" in (tmp_path / "wide.md").read_text()
