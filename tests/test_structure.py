"""The rules of docs/architecture.md that import-linter does not check."""

import ast
import graphlib
import tomllib

import pytest

import sdlra_problems
import torch_sdlra as sd
from tests.helpers import ROOT

LIBRARY = ROOT / "torch_sdlra"
MODULES = {path: ast.parse(path.read_text()) for path in LIBRARY.rglob("*.py")}
FORMAT_CLASSES = {"LowRank", "TreeTensor", "TensorTrain", "Tucker", "SystemState"}
FORMAT_CLASSES |= {"MatrixFactors", "CanonicalTree", "SystemFactors"}


def test_only_three_folders_ask_which_format_a_state_has():
    asking = [
        f"{path.relative_to(LIBRARY)}:{node.lineno}"
        for path, tree in MODULES.items()
        if path.relative_to(LIBRARY).parts[0] not in ("formats", "states", "storage")
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance"
        if FORMAT_CLASSES & {name.id for name in ast.walk(node.args[1]) if isinstance(name, ast.Name)}
    ]
    assert asking == []


def test_only_the_execution_and_the_back_ends_ask_whether_a_step_is_recorded():
    asking = {
        path.relative_to(LIBRARY).parts[:2]
        for path, tree in MODULES.items()
        if any(getattr(node, "id", "") in ("active_recorder", "is_recording") for node in ast.walk(tree))
    }
    # The folder support/control holds the words behind which the question is hidden.
    assert {x for x in asking if x[0] not in ("execution", "backends")} == {("support", "control")}


def imports(path):
    for node in ast.walk(MODULES[path]):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for name in node.names:
                places = (source / name.name, source)
                files = [x for place in places for x in (place.with_suffix(".py"), place / "__init__.py")]
                yield next(file for file in files if file in MODULES)


def test_the_library_has_no_import_circle():
    assert len(list(graphlib.TopologicalSorter({x: set(imports(x)) for x in MODULES}).static_order())) == len(MODULES)


def test_every_folder_is_packaged():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = [
        x.parent.relative_to(ROOT) for top in ("torch_sdlra", "problems") for x in (ROOT / top).rglob("__init__.py")
    ]
    assert sorted(listed) == sorted(".".join(x.parts).replace("problems", "sdlra_problems") for x in folders)


OFFERED = {
    sd.Field: "check restrict_core restrict_factor",
    sd.Operator: "action adjoint batch bind dense derived diagonal hermitian hold multiply sparse symbol tensors",
    sd.BUG: "advance advice check evolve_core evolve_factor order settings step steps_taken update_basis widest",
    sdlra_problems.Problem: "axes expectation extent full_solution initial_entries initial_state observables picture "
    "placed total view",
}


@pytest.mark.parametrize("kind", OFFERED)
def test_a_base_class_gains_no_public_name(kind):
    """A new one could collide with an attribute of a user's subclass."""
    assert {x for x in dir(kind) if x[0] != "_"} - set(dir(sd.Sketch.__base__)) == set(OFFERED[kind].split())
