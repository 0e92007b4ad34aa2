"""The interpreter's instructions, against PyTorch."""

import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from tests.helpers import randn, run_work
from torch_sdlra.backends.replay.recordings import Recordings
from torch_sdlra.support.checks import DTYPES


def positive(a):
    return a.mH @ a + torch.eye(a.shape[-1], dtype=a.dtype)


def overwritten(a, b, t):
    total = torch.zeros_like(a)
    total[..., :1] += b[..., :1]
    return total.mul_(t).addcmul_(a, b, value=2)


OPERATIONS = [
    lambda a, b, t: (a + 2 * b - t) * b.conj() / (1 + a.abs()),
    lambda a, b, t: a.exp() + b.sin() * a.cos() + a.abs().sqrt() + b**2 + a**3,
    lambda a, b, t: torch.where(a.abs() > b.abs(), a, -b).sum(-2) + a.abs().amax(-2).clamp(0.2, 1),
    lambda a, b, t: a.mH @ b + (b.mT @ a.conj()).mT,
    lambda a, b, t: torch.cat([a, b.flip(-1)], -1).roll(1, -2) + torch.stack([a, b]).sum((0, -1))[..., None],
    lambda a, b, t: torch.linalg.matrix_norm(a) + torch.linalg.vector_norm(b, dim=-1).prod(-1),
    lambda a, b, t: torch.linalg.cholesky_ex(positive(a), upper=True).L + torch.linalg.inv_ex(positive(b)).inverse,
    lambda a, b, t: torch.linalg.solve_triangular(positive(a).triu(), b, upper=True, left=False),
    lambda a, b, t: torch.linalg.svdvals(a) + torch.linalg.eigh(positive(b))[0][..., :1],
    lambda a, b, t: torch.matmul(*torch.linalg.qr(a)) + torch.fft.fft(b, dim=-2).abs(),
    overwritten,
]
LAYOUTS = [lambda x: x, lambda x: x.mT.contiguous().mT, lambda x: x.conj(), lambda x: x[..., :1, :].expand(x.shape)]


@pytest.mark.parametrize("operation", OPERATIONS)
@settings(max_examples=20)
@given(
    st.sampled_from(DTYPES),
    st.tuples(st.sampled_from([(), (1,), (3,), (2, 2)]), st.integers(1, 20), st.integers(1, 11)),
    st.tuples(*[st.sampled_from(LAYOUTS)] * 2),
)
def test_a_replay_on_new_inputs_agrees_with_pytorch(operation, dtype, shape, layouts):
    def step(inputs, times):
        return [operation(layouts[0](inputs[0]), layouts[1](inputs[1]), times[0])], None

    held, results = Recordings(), []
    for seed in (0, 1, 2):
        inputs = [randn(*shape[0], *shape[1:], seed=2 * seed + k, dtype=dtype) for k in (0, 1)]
        replay = run_work(held, step, inputs, [0.5 + seed])
        assert replay.recorded == (seed == 0)
        results.append((replay.outputs[0], step(inputs, torch.tensor([0.5 + seed], dtype=torch.float64))[0][0]))
    for found, expected in results:  # Compared at the end, so that an output in the recording's memory would show.
        assume(expected.isfinite().all())  # PyTorch's own QR of equal rows can underflow in single precision.
        assert found.dtype == expected.dtype
        assert (found - expected).abs().max() <= 2000 * torch.finfo(dtype).eps * (1 + expected.abs().max())


@settings(max_examples=60)
@given(st.sampled_from(DTYPES), st.sampled_from([1, 2, 7]), st.sampled_from([1, 96, 97, 200]), st.integers(1, 140))
def test_long_sums_and_rows_that_end_inside_a_register(dtype, rows, inner, columns):
    def step(inputs, _):
        a, b = inputs
        return [a @ b, b.clone().mul_(b).add_(b, alpha=2)[:, 1:].mul_(a[:1].mT), band @ b], None

    held, band = Recordings(), randn(inner, inner, dtype=dtype).triu(-1).tril(1)
    for seed in (0, 2):
        inputs = [randn(rows, inner, seed=seed, dtype=dtype), randn(inner, columns, seed=seed + 1, dtype=dtype)]
        tolerance = 500 * torch.finfo(dtype).eps
        found, expected = run_work(held, step, inputs).outputs, step(inputs, None)[0]
        torch.testing.assert_close(list(found), expected, rtol=tolerance, atol=tolerance)


def replay_twice(step, draw):
    """Compare with PyTorch, and return the names of the operations that the recording has left to it."""
    held = Recordings()
    for seed in (0, 2):
        replay = run_work(held, step, inputs := draw(seed))
        torch.testing.assert_close(list(replay.outputs), step(inputs, None)[0], rtol=1e-12, atol=1e-11)
    events = replay.recording.program._code._unbound.values()
    return {x.function.overloadpacket.__name__ for x in events if hasattr(x, "function")}


@pytest.mark.parametrize("norm", ["backward", "ortho", "forward"])
@pytest.mark.parametrize("n", [4, 6, 15, 35, 61, 360, 1023, 2048, 4096])
def test_the_fourier_transform_of_a_real_vector(n, norm):
    def step(inputs, _):
        x, z = inputs  # No real vector has the transform z, whose first entry is complex.
        forward = torch.fft.rfft(x[:, 1], norm=norm), torch.fft.rfft(x[:, :1], dim=0, norm=norm)
        return [*forward, torch.fft.irfft(z[:, 1], n, norm=norm), torch.fft.irfft(z[:, 0].conj(), n, norm=norm)], None

    left = replay_twice(step, lambda k: [randn(n, 2, seed=k), randn(n // 2 + 1, 2, seed=k + 1, dtype=torch.complex128)])
    assert ({"_fft_r2c", "_fft_c2r"} <= left) if n in (61, 4096) else not left


@settings(max_examples=30)
@given(st.sampled_from([(), (3,)]), st.tuples(*[st.integers(7, 30)] * 3), st.tuples(*[st.sampled_from(LAYOUTS)] * 2))
def test_complex_products_of_middling_size(batch, sizes, layouts):
    def step(inputs, _):
        return [layouts[0](inputs[0]) @ layouts[1](inputs[1])], None

    shapes = sizes[:2], sizes[1:]
    replay_twice(step, lambda k: [randn(*batch, *x, seed=k + i, dtype=torch.complex128) for i, x in enumerate(shapes)])


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@settings(max_examples=20)
@given(st.permutations(range(5)))
def test_a_copy_with_more_loops_than_a_nest(dtype, order):
    def step(inputs, _):
        return [inputs[0].permute(order).contiguous()], None

    left = replay_twice(step, lambda k: [randn(2, 5, 3, 4, 2, seed=k, dtype=dtype)])
    assert dtype.is_complex or not left
