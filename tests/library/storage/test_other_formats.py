"""Results leave the library through xarray, netCDF and `torch.save`."""

import json
import sys

import h5py
import netCDF4
import numpy as np
import pytest
import torch
import xarray

import torch_sdlra as sd
from tests.helpers import C128, F64, error, randn, random_state
from tests.trees import SHAPES, coupling, random_tree

TIMES = [0, 0.1, 0.2]


def solve_matrix(dtype=F64, **keywords):
    field = sd.Linear(randn(9, 9, dtype=dtype)) + sd.Source(random_state(9, 7, 2, 5, dtype))
    return sd.solve(field, random_state(9, 7, 1, dtype=dtype), TIMES, 0.05, sd.AugmentedBUG(1e-6), **keywords)


def solve_system():
    system = sd.System(u=lambda t, y: -sd.Linear(), lost=lambda t, y: y["u"].norm().expand(3))
    return sd.solve(system, {"u": random_state(9, 7, 2), "lost": randn(3)}, TIMES, 0.05)


def test_a_netcdf_file_is_read_back_by_three_readers(tmp_path):
    solution, path = solve_matrix(estimate_error=True), tmp_path / "run.nc"
    sd.to_xarray(solution, lambda y: {"norm": y.norm(), "edge": y[0, :]}).to_netcdf(path, engine="h5netcdf")
    dense = np.stack([y.dense() for y in solution])
    with xarray.open_dataset(path) as data:
        product = xarray.dot(data.left, data.core, data.right, dim=["left_rank", "right_rank"])
        assert np.allclose(product.transpose("t", "row", "column"), dense) and list(data.t) == TIMES
        assert list(data["rank"]) == [y.rank for y in solution] != [1, 1, 1]
        assert json.loads(data.stats)["steps"] == 4 and data.estimated_error.shape == (3,)
    with netCDF4.Dataset(path) as data:
        assert np.allclose(data["left"][:].data @ data["core"][:].data @ data["right"][:].data.swapaxes(1, 2), dense)
    with h5py.File(path) as data:
        assert np.allclose(data["norm"], np.linalg.norm(dense, axis=(1, 2)))


def test_a_complex_state_is_split_into_two_parts():
    solution = solve_matrix(C128)
    data = sd.to_xarray(solution).isel(t=-1)
    left, core, right = ((data[f"{x}_real"] + 1j * data[f"{x}_imag"]).values for x in ("left", "core", "right"))
    assert np.allclose(left @ core @ right.conj().T, solution[-1].dense())


@pytest.mark.parametrize("members", [(), (2,)])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_nodes_of_a_tree_multiply_to_the_tensor(shape, members):
    y0 = random_tree(shape, 2)
    solution = sd.solve(coupling(), y0.expand(*members) if members else y0, [0, 0.05], 0.05)
    data = sd.to_xarray(solution).isel(t=-1)
    nodes = [data[x] for x in data if x.startswith("node")]
    product = xarray.dot(*nodes, dim=[x for x in data.dims if x.startswith("bond")], optimize=True)
    assert np.allclose(product.transpose(..., *(f"mode_{k}" for k in range(5))), solution[-1].dense())


def test_the_unknowns_of_a_system_keep_their_names():
    solution = solve_system()
    data = sd.to_xarray(solution)
    assert np.allclose(data.lost[-1], solution[-1]["lost"]) and data.u_left.dims == ("t", "u_row", "u_left_rank")


def test_a_missing_package_is_named(monkeypatch):
    solution = solve_matrix()
    monkeypatch.setitem(sys.modules, "h5netcdf", None)
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    with pytest.warns(UserWarning, match="without h5netcdf"):
        sd.to_xarray(solution)
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match=r"xarray.*torch-sdlra\[xarray\]"):
        sd.to_xarray(solution)


@pytest.mark.parametrize("name", ["a.h5", "a.NC", "a.npz", "a.pt"])
def test_the_suffix_of_another_format_is_not_taken_silently(name, tmp_path):
    y = random_state(5, 4, 2)
    with pytest.warns(UserWarning, match="safetensors format.*to_xarray"):
        sd.save(tmp_path / name, y)
    with pytest.warns(UserWarning, match="safetensors format"):
        sd.Checkpoint(tmp_path / name)
    assert error(sd.load(tmp_path / name), y) == 0


def test_torch_load_opens_states_and_solutions_with_weights_only(tmp_path):
    def copy(value):
        torch.save(value, tmp_path / "value.pt")
        return torch.load(tmp_path / "value.pt", weights_only=True)

    weighted = sd.LowRank(randn(7, 2), randn(2, 2), randn(5, 2), weights=(randn(7).exp(), None))
    for y in random_state(5, 4, 2, batch=(3,)), weighted, *(random_tree(x, 2) for x in SHAPES):
        assert type(found := copy(y)) is type(y) and error(found, y) == 0 and torch.equal(found.norm(), y.norm())
    for solution in solve_matrix(estimate_error=True), solve_matrix(store=tmp_path / "states"):
        assert error((found := copy(solution))[-1], solution[-1]) == 0 and found.stats == solution.stats
    system = solve_system()
    assert error(copy(system)[-1]["u"], system[-1]["u"]) == 0
