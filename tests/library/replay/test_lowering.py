"""Every lowering rule, against PyTorch: on ordinary numbers, on NaN and infinity, and on empty tensors."""

import math
from unittest import mock

import pytest
import torch
from torch import linalg
from torch.nn import functional

from tests.helpers import C128, F64, randn, run_work
from torch_sdlra.backends.replay.lowering import RULES
from torch_sdlra.backends.replay.recordings import Recordings

aten = torch.ops.aten


def positive(a):
    return a.mH @ a + torch.eye(a.shape[-1], dtype=a.dtype)


def unary(name):
    return lambda a, b: (getattr(torch, name)(a), getattr(a.clone(), f"{name}_", a.clone)())


def binary(name):
    function = getattr(torch, name)
    return lambda a, b: (function(a, b), function(a.mT, b[..., :1].mT), function(a, b.new_tensor(0.5)))


def logical(name):
    return lambda a, b: (
        getattr(torch, name)(a.real > 0, b.real < 0),
        getattr(torch, name)(a.real > 0, b.sum().real > 0),
    )


def reduction(name):
    function = getattr(torch, name)
    return lambda a, b: (function(a), function(a, 0), function(a.mT, -1, keepdim=True), function(a[:1, :1].sum()))


CALLS = {
    **{x: unary(x) for x in ["abs", "sqrt", "exp", "expm1", "log", "log1p", "sin", "cos", "tanh", "ceil", "neg"]},
    **{x: unary(x) for x in ["reciprocal", "isnan", "clone", "floor", "log2", "exp2"]},
    "round": lambda a, b: (a.round(), (a.round() + 0.5).round(), a.round(decimals=1)),
    **{x: binary(x) for x in ["eq", "ne", "lt", "le", "gt", "ge", "maximum", "minimum", "clamp_min", "clamp_max"]},
    **{x: logical(x) for x in ["bitwise_and", "logical_and", "bitwise_or", "logical_or"]},
    **{x: reduction(x) for x in ["sum", "amax", "amin", "any", "all"]},
    "bitwise_not": lambda a, b: (~(a.real > 0), ~a.real.nan_to_num(0, 0, 0).long()),
    "logical_not": lambda a, b: ((a.real > 0).logical_not(), a.logical_not()),
    "where": lambda a, b: (torch.where(a.real > 0, a, b), torch.where(b.real[..., :1] > 0, 2.0, a)),
    "add": lambda a, b: (a + b, a.add(b, alpha=-2), a.add(b, alpha=0), a + 3, a + 0, a.clone().add_(b.mT.mT)),
    "sub": lambda a, b: (a - b[..., :1], a.sub(b, alpha=2), a - 0.5),
    "rsub": lambda a, b: (1 - a, torch.rsub(a, b, alpha=3)),
    "mul": lambda a, b: (a * b, a * 0, a.mT * b.mT.contiguous(), a * (b.real > 0), (a.real > 0) * (b.real > 0)),
    "addcmul": lambda a, b: (a.addcmul(a, b), a.addcmul(b, b[:1], value=-2), a.addcmul(a, b, value=0)),
    "div": lambda a, b: (a / b, a / 0, a / 3, torch.div(a.real, b.real, rounding_mode="floor")),
    "pow": lambda a, b: (a**2, a**3, a**4, a.real**0.5, a.real**-0.5, a.real**-1, a.real**0, 2**a.real, a.real**b.real),
    "clamp": lambda a, b: (a.clamp(-0.5, 0.5), a.clamp(max=0.1), a.clamp(b, b + 1), a.clamp(1, -1)),
    "nan_to_num": lambda a, b: (a.nan_to_num(), a.nan_to_num(1, 2, 3), a.nan_to_num(math.inf, math.inf)),
    "tanh_backward": lambda a, b: aten.tanh_backward(a, b),
    "softplus": lambda a, b: (functional.softplus(30 * a), functional.softplus(a, 2, 1)),
    "softplus_backward": lambda a, b: (aten.softplus_backward(a, 30 * b, 1, 20), aten.softplus_backward(a, b, 2, 1)),
    "select_backward": lambda a, b: [aten.select_backward(a, [len(a), 3, a.shape[1]], k, -1) for k in (1, -2)],
    "slice_backward": lambda a, b: [
        aten.slice_backward(a, [len(a) + 2, a.shape[1]], 0, 2, 2**63 - 1, 1),
        aten.slice_backward(a, [len(a), a.shape[1] + 2], -1, -a.shape[1] - 1, -1, 1),
        aten.slice_backward(a, [2 * len(a), a.shape[1]], 0, 0, 2**63 - 1, 2),
    ],
    "_to_copy": lambda a, b: (a.to(torch.complex64), a.real.float(), a.bool(), a.real.nan_to_num(0, 0, 0).int()),
    "copy": lambda a, b: (a.clone().copy_(b[:1].conj()), a.clone().copy_(b.real > 0)),
    "cat": lambda a, b: (torch.cat([a, b]), torch.cat([a, b[:, :0], b.real], -1), torch.cat([a.new_zeros(0), a])),
    "stack": lambda a, b: (torch.stack([a, b]), torch.stack([a, b.conj()], -1), torch.stack([a.sum(), b.sum()])),
    "flip": lambda a, b: (a.flip(0), a.flip(-1, 0), a.flip([]), a.sum().flip(0)),
    "constant_pad_nd": lambda a, b: (functional.pad(a, (1, 2)), functional.pad(a, (0, 1, 2, 0), value=3)),
    "max": lambda a, b: (a.max(), *a.max(0), torch.max(a, b)),
    "min": lambda a, b: (a.min(), *a.min(0), torch.min(a, b)),
    "linalg_vector_norm": lambda a, b: (linalg.vector_norm(a), linalg.vector_norm(a, dim=0), linalg.vector_norm(a, 1)),
    "cumsum": lambda a, b: (a.cumsum(0), a.cumsum(-1), (a.real > 0).cumsum(-1), a.sum().cumsum(0)),
    "cumprod": lambda a, b: (a.cumprod(0), (a.real > 0).cumprod(-1)),
    "mm": lambda a, b: (a @ b.mT, a.mH @ b, a[:, :0] @ b[:, :0].mT),
    "bmm": lambda a, b: torch.stack([a, b]).mT @ torch.stack([b, a]),
    "addmm": lambda a, b: (torch.addmm(a[:1], a.mT, b), torch.addmm(a[:1], a.mT, b, beta=0, alpha=2)),
    "baddbmm": lambda a, b: torch.baddbmm(a[None, :1], a.mT[None], b[None], beta=-1, alpha=0.5),
    "mv": lambda a, b: (a @ b.sum(0), a.mT @ b.sum(1)),
    "dot": lambda a, b: a.flatten().dot(b.flatten()),
    "vdot": lambda a, b: (torch.vdot(a.flatten(), b.flatten()), torch.vdot(a.flatten().conj(), b.flatten())),
    "linalg_cholesky_ex": lambda a, b: (linalg.cholesky_ex(positive(a)).L, linalg.cholesky_ex(-positive(a)).info > 0),
    "linalg_inv_ex": lambda a, b: (linalg.inv_ex(positive(a).mT).inverse, linalg.inv_ex(0 * positive(a)).info > 0),
    "_linalg_check_errors": lambda a, b: linalg.inv(positive(a)),
    "linalg_solve_triangular": lambda a, b: [
        linalg.solve_triangular(positive(a).conj(), x, upper=upper, left=left, unitriangular=unit)
        for x, left in ((b.mT, True), (b, False))
        for upper, unit in ((True, False), (False, True))
    ],
    "linalg_qr": lambda a, b: (torch.matmul(*linalg.qr(a)), linalg.qr(a, "r").R.abs(), linalg.qr(a.mT).R.abs()),
    "_fft_r2c": lambda a, b: (torch.fft.rfft(a[:, 0]), torch.fft.fft(a[:, 0]), torch.fft.rfft(a, dim=0)),
    "_fft_c2r": lambda a, b: (torch.fft.irfft(a[:, 0] + 0j), torch.fft.irfft(a[:, 0] + 0j, 9), torch.fft.hfft(a[:, 0])),
    "_linalg_svd": lambda a, b: (linalg.svdvals(a), linalg.svd(a)[2].abs(), linalg.svd(a.mH, False)[0].abs()),
}
# Where a factorization spreads a NaN is LAPACK's affair, or the FFT's. It must not make all its results finite.
FACTORIZATIONS = {x for x in CALLS if "linalg" in x or "fft" in x} - {"linalg_vector_norm"}


def data(kind, seed, dtype):
    values = randn(*((0, 4) if kind == "empty" else (12, 4)), seed=seed, dtype=dtype)
    if kind == "special":
        special = torch.tensor([math.nan, math.inf, -math.inf, 0.0, 1.0, math.nan, math.inf, 0.0])
        values.view(-1)[torch.randperm(48, generator=torch.Generator().manual_seed(seed))[:8]] = special.to(dtype)
    return values


def listed(result):
    return [result] if isinstance(result, torch.Tensor) else list(result)


def test_every_rule_has_its_calls():
    assert set(CALLS) == set(RULES)


@pytest.mark.parametrize("name", CALLS)
def test_a_rule_agrees_with_pytorch(name):
    used = mock.Mock(side_effect=RULES[name])
    for kind, dtype in [(x, y) for x in ("plain", "special", "empty") for y in (F64, torch.float32, C128)]:
        held = Recordings()
        for seed in (0, 2, 4):
            inputs = [data(kind if seed or kind == "empty" else "plain", seed + k, dtype) for k in (0, 1)]
            with mock.patch.dict(RULES, {name: used}):
                found = run_work(held, lambda x, _: (listed(CALLS[name](*x)), None), inputs).outputs
            try:
                expected = listed(CALLS[name](*inputs))
            except (RuntimeError, TypeError, IndexError):  # Then the step must be eager, and so raise too.
                assert found is None, (kind, dtype)
                continue
            is_loose = kind == "special" and (name in FACTORIZATIONS or dtype.is_complex)
            assert found is not None or is_loose, (kind, dtype)
            for number, (x, y) in enumerate(zip(found or (), expected, strict=False)):
                assert (x.shape, x.dtype) == (y.shape, y.dtype), (kind, dtype, number)
                if is_loose:  # PyTorch's own kernels disagree on which part of a complex number is infinite.
                    assert y.isfinite().all() or not x.isfinite().all(), (kind, dtype, number)
                    x, y = (z[x.isfinite() & y.isfinite() & (name not in FACTORIZATIONS)] for z in (x, y))
                tolerance = 500 * torch.finfo(dtype).eps
                torch.testing.assert_close(
                    x, y, rtol=tolerance, atol=tolerance, equal_nan=True, msg=f"{kind} {dtype} {number}"
                )
    assert used.called
