"""Each LAPACK, FFT and sparse operation of a step, alone in a CUDA graph."""

from functools import partial

import torch
from torch import fft, linalg

from tests.gpu.hardware import Spoiled
from tests.helpers import C128, F64, randn
from tests.simulated_cuda import tensors_in
from torch_sdlra.backends import tall
from torch_sdlra.backends.replay import capture
from torch_sdlra.backends.replay.graph import runs_between_graphs
from torch_sdlra.support.checks import sparse_matrix


def positive(a):
    return a @ a.mH + tall.identity(a.shape[-1], a)


def sparse_product(like, csr):
    rows = torch.arange(len(like), device=like.device)
    matrix = sparse_matrix(torch.stack([rows, rows.roll(1)]), like[:, 0].clone(), (len(like),) * 2, csr=csr)
    return partial(tall.sparse_times, matrix)


def scattered_sum(like):
    places = torch.arange(len(like), device=like.device) % 7
    return lambda a: like.new_zeros(7, a.shape[-1]).index_put((places,), a, accumulate=True)


def probe(name, shapes, prepare, hardware):
    """``prepare`` gives the operation for an input like its argument. ``name`` is that of its ATen function."""
    notes = []
    for shape, dtype in ((shape, dtype) for shape in shapes for dtype in (F64, torch.float32, C128)):
        first, second = (randn(*shape, seed=seed, dtype=dtype).to(hardware.device) for seed in (0, 1))
        function, on_host = prepare(first), runs_between_graphs(name, shape)
        expected = tensors_in(function(second))  # As before a step's capture, the libraries make their plans here.
        with hardware.graphs():
            graph = torch.cuda.CUDAGraph()
            try:
                with capture.captures.capturing(graph, torch.cuda.graph_pool_handle(), first.device):
                    found = tensors_in(function(first))
            except RuntimeError as error:
                if on_host:
                    raise Spoiled("it cannot be captured, and runs between graphs") from error
                raise RuntimeError(f"{shape} in {dtype} cannot be captured: {error}") from error
            first.copy_(second)
            graph.replay()
        for x, y in zip(found, expected, strict=True):
            assert torch.allclose(x, y, rtol=1e-3, atol=1e-4) or on_host, f"{shape} in {dtype} is replayed wrongly"
        notes.append("it runs between graphs" if on_host else "captured")
    return ", or ".join(dict.fromkeys(notes))


SMALL = [(10, 10), (32, 32), (4, 10, 10), (64, 10, 10), (4, 32, 32)]
MANY, TALL, GRID = [(64, 32, 32)], [(40, 10), (4096, 32), (64, 40, 10)], [(64, 10), (30, 30, 30)]
OPERATIONS = {
    "product": ("mm", [(262144, 10), (8, 512, 10)], lambda a: a.mH @ a),
    "cholesky_ex": ("linalg_cholesky_ex", SMALL + MANY, lambda a: linalg.cholesky_ex(positive(a), upper=True)),
    "inv_ex": ("linalg_inv_ex", SMALL, lambda a: linalg.inv_ex(positive(a))),
    "solve_ex": ("_linalg_solve_ex", SMALL, lambda a: linalg.solve_ex(positive(a), a)),
    "lu_solve": ("linalg_lu_factor_ex", SMALL, lambda a: linalg.lu_solve(*linalg.lu_factor_ex(positive(a))[:2], a)),
    "qr, R alone": ("linalg_qr", TALL, lambda a: linalg.qr(a, mode="r").R),
    "qr": ("linalg_qr", TALL, linalg.qr),
    "solve_triangular": (
        "linalg_solve_triangular",
        [*TALL, (262144, 10)],
        lambda a: linalg.solve_triangular(positive(a[..., : a.shape[-1], :]), a, upper=True, left=False),
    ),
    "fft": ("_fft_c2c", GRID, lambda a: fft.ifft(fft.fft(a, dim=0), dim=0)),
    "real fft": ("_fft_r2c", GRID, lambda a: fft.irfftn(fft.rfftn(a.real), a.shape)),
    "inv_ex, many members": ("linalg_inv_ex", MANY, lambda a: linalg.inv_ex(positive(a))),
    "solve_ex, many members": ("_linalg_solve_ex", MANY, lambda a: linalg.solve_ex(positive(a), a)),
    "svd": ("_linalg_svd", SMALL[:1], linalg.svd),
    "eigh": ("_linalg_eigh", SMALL[:1], lambda a: linalg.eigh(positive(a))),
}
CHECKS = {
    "CSR product": partial(probe, "addmm", [(4096, 10)], partial(sparse_product, csr=True)),
    "index_put": partial(probe, "index_put", [(4096, 10)], scattered_sum),
} | {title: partial(probe, name, shapes, lambda _, f=f: f) for title, (name, shapes, f) in OPERATIONS.items()}
