"""The members of an ensemble that have failed, and are frozen while the others go on."""

from typing import Any

import torch
from torch import Tensor

from ..support.errors import Breakdown, warn


class FailedMembers:
    """``entries`` has the ``member``, the time ``t`` and the ``reason`` of each failure in an ensemble of ``batch``."""

    def __init__(self, batch: tuple[int, ...]) -> None:
        self.batch = batch
        self.entries: list[dict[str, Any]] = []

    def active(self, device: torch.device) -> Tensor | None:
        """The mask of the members that have not failed; None if that is all of them."""
        if not self.entries:
            return None
        active = torch.ones(self.batch, dtype=torch.bool, device=device)
        active.view(-1)[[entry["member"] for entry in self.entries]] = False
        return active

    def freeze(self, failure: Breakdown, t: float) -> None:
        """Take the members that are to blame out of the run. Raise ``failure`` if there are none, or none is left."""
        if not self.batch or failure.members is None:
            raise failure
        blamed, active = failure.members.expand(self.batch), self.active(failure.members.device)
        members = (blamed if active is None else blamed & active).flatten().nonzero().flatten().tolist()
        reason = failure.describe(t)
        self.entries += [{"member": member, "t": t, "reason": reason} for member in members]
        if not members or len(self.entries) == blamed.numel():
            raise failure
        warn(f"members {members} of the ensemble are frozen: {reason}", RuntimeWarning)
