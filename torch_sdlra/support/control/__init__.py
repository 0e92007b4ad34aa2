"""The words of control that numerical code may use. It need not know how its step is run.

docs/architecture.md lists the rules that go with them.
"""

from .deferred import check
from .modes import call_user
from .recording import as_number, repeat, repeat_times

__all__ = ["as_number", "call_user", "check", "repeat", "repeat_times"]
