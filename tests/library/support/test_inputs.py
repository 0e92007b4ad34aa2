import numpy as np
import pytest
import scipy.sparse
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_sdlra as sd
from tests.helpers import C128, F64, error, final, randn, random_state

COUNTS = np.array([[100, 0, 120], [3, 127, 0], [0, 90, 110]])
FORMS = {
    **{name: COUNTS.astype(name) for name in ("int8", "uint8", "uint16", "uint64", ">i4", ">f8", "longdouble")},
    "list": COUNTS.tolist(),
    "rows": list(torch.tensor(COUNTS, dtype=torch.int8)),
    "tensor": torch.tensor(COUNTS, dtype=torch.int8),
    "sparse": scipy.sparse.csr_array(COUNTS.astype(np.uint8)),
    "sparse tensor": torch.tensor(COUNTS, dtype=torch.int8).to_sparse(),
    "unmasked": np.ma.masked_greater(COUNTS, 500),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_entry_point_reads_every_form(name):
    given, exact, y = FORMS[name], torch.tensor(COUNTS, dtype=F64), random_state(3, 3, 2)
    squared = sd.Linear(given) @ sd.Linear(given)
    assert error(squared(0.0, y.dense()), exact @ exact @ y.dense()) < 1e-14
    flow = final(-squared, y, 1e-4, 1e-4, sd.KSL(substeps=sd.Exponential()))
    assert error(flow, torch.matrix_exp(-1e-4 * exact @ exact) @ y.dense()) < 1e-9
    assert error(y @ given, y.dense() @ exact) < 1e-14 and error(sd.Dense(exact)(given), exact @ exact) < 1e-14
    assert error(sd.LowRank.from_dense(given, 3), exact) < 1e-14
    assert y.distance(given).item() == pytest.approx((y.dense() - exact).norm().item())
    if "sparse" not in name:
        sketch = sd.GaussianSketch(3, 3, dtype=F64)
        assert error(sd.Polynomial([0, 0, 0, 1])(0.0, given), exact**3) < 1e-14
        assert error(sketch.adjoint(given), sketch.dense().mT @ exact) < 1e-14


def test_duplicate_integer_entries_add_up_without_overflow():
    matrix = scipy.sparse.coo_array((np.array([100, 100], np.int8), ([0, 0], [1, 1])), (2, 2))
    assert sd.Sparse(matrix).dense()[0, 1] == 200


def test_unsigned_times_that_fall_are_refused():
    with pytest.raises(ValueError, match="increasing"):
        sd.solve(sd.Linear(), random_state(3, 3, 1), np.array([2, 1], np.uint8), 0.5)


def test_methods_keep_imaginary_parts_and_refuse_what_is_ambiguous():
    y, block = random_state(4, 4, 4, batch=(2,)), randn(4, 2, dtype=C128)
    assert error(y @ block, y.dense().to(C128) @ block) < 1e-14 and error(np.float64(2) * y, 2 * y.dense()) < 1e-15
    assert error(y[..., 1], y.dense()[1]) < 1e-15
    for call, message in [
        (lambda: y * torch.ones(4), "scalar has shape"),
        (lambda: y.entries(np.array([True, False]), 0), "mask"),
        (lambda: sd.Dense(np.ma.masked_less(np.eye(2), 1)), "masked"),
        (lambda: sd.Stencil(4, [torch.nn.Parameter(torch.ones(()))] * 3), "trained"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    y0, callbacks = random_state(4, 4, 1), [sd.Checkpoint("~/point", notes=1), sd.TensorBoardLogger("~/log")]
    sd.save("~/solution", sd.solve(-sd.Linear(), y0, [0, 1], 0.5, callbacks=callbacks, store="~/states"))
    assert [len(sd.load(f"~/{name}").states) for name in ("solution", "states")] == [2, 2]
    assert sd.Checkpoint.read_notes("~/point") == 1
    assert sorted(path.name for path in tmp_path.iterdir()) == ["log", "point", "solution", "states"]


def test_a_second_run_gets_its_own_curve_and_a_continued_one_does_not(tmp_path):
    def steps(folder):
        return [event.step for event in EventAccumulator(str(folder)).Reload().Scalars("rank/rank")]

    logger = sd.TensorBoardLogger(tmp_path, picture=None)
    for times in ([0, 1], [0, 2], [2, 3]):
        sd.solve(-sd.Linear(), random_state(4, 4, 1), times, 1, callbacks=[logger])
    assert steps(tmp_path) == [0, 2000, 3000] and steps(tmp_path / "earlier-1") == [0, 1000]
