"""The rules of docs/architecture.md that import-linter does not check."""

import ast
import graphlib
import hashlib
import tomllib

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


def test_the_kernels_are_compiled_anew_when_a_file_that_they_call_changes():
    folder = LIBRARY / "backends" / "kernels"
    names = "compilation", "links", "records", "sweeps", "tiles", "vectors"
    text = "".join((folder / f"{name}.py").read_text("utf-8") for name in names)
    line = f'HELPERS = "{hashlib.sha256(text.encode()).hexdigest()[:12]}"'
    assert all(line in (folder / f"{name}.py").read_text("utf-8") for name in ("factors", "reductions", "sums")), line
