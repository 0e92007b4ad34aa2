import weakref

import torch_sdlra as sd
from tests.helpers import randn
from torch_sdlra.backends import buffers


def test_a_buffer_is_recycled_only_after_its_last_view_is_gone():
    sd.empty_cache()
    block = buffers.empty((2**17, 2), randn(1))
    address, view = block.data_ptr(), block[5:7]
    del block
    other = buffers.empty((2**17, 2), view)
    assert other.data_ptr() != address
    del view
    assert buffers.empty((2**17, 2), other).data_ptr() == address


def test_frugal_work_replaces_idle_buffers_and_keeps_none():
    def idle_buffer(columns):
        buffers.empty((2**17, columns), randn(1))
        return weakref.ref(buffers._returned[-1])

    sd.empty_cache()
    first, second = idle_buffer(2), idle_buffer(4)
    assert first() is not None
    with buffers.frugal():
        third = idle_buffer(1)
        assert first() is None and second() is not None
    assert second() is None and third() is None


def test_the_smallest_idle_buffer_that_fits_is_used_again():
    sd.empty_cache()
    blocks = [buffers.empty((2**17, columns), randn(1)) for columns in (5, 6, 3, 8)]
    addresses = [x.data_ptr() for x in blocks]
    del blocks
    blocks = [buffers.empty((2**17, 4), randn(1)) for _ in range(3)]
    assert [x.data_ptr() for x in blocks[:2]] == addresses[:2] and blocks[2].data_ptr() not in addresses


def test_a_new_buffer_cuts_the_idle_ones_to_their_limit(monkeypatch):
    monkeypatch.setattr(buffers, "_IDLE_BYTES", 5 * 2**20)
    sd.empty_cache()
    blocks = [buffers.empty((2**17, 2), randn(1)) for _ in range(6)]
    del blocks
    buffers.empty((2**17, 16), randn(1))
    assert len(buffers._free) == 2
