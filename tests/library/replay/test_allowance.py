"""A run stops recording when its recordings do not pay, and tries again later."""

import json
from types import SimpleNamespace

from torch_sdlra.execution.allowance import Allowance


def walk(allowance, paths):
    """Which of the steps along these paths may be replayed."""
    allowed = []
    for path in paths:
        allowed.append(allowance.begin_step() is None)
        if allowed[-1]:
            allowance.pay(SimpleNamespace(path=path, operations=1000), 0, False)
    return allowed


def test_paths_that_recur_are_always_replayed():
    assert all(walk(Allowance(), [k % 5 for k in range(5000)]))


def test_paths_that_never_recur_are_soon_recorded_only_now_and_then():
    allowance = Allowance()
    allowed = walk(allowance, range(5000))
    assert all(allowed[:10]) and 0 < sum(allowed[-2000:]) < 100
    assert all(walk(allowance, [-1] * 5000)[-1000:])


def test_a_restored_allowance_decides_as_the_saved_one():
    walk(allowance := Allowance(), range(300))
    restored = Allowance.restored(json.loads(json.dumps(allowance.saved())))
    assert walk(restored, range(290, 900)) == walk(allowance, range(290, 900))
