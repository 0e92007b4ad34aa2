import pytest

from torch_sdlra.equations.exponential import splitting


@pytest.fixture(autouse=True)
def small_sparse_operators_stand_for_large_ones(monkeypatch):
    """From here on, they take the rational approximation."""
    monkeypatch.setattr(splitting, "_LARGEST_SPARSE", 257)
