"""Where a logger writes: to an event file of its own, or through the user's writer."""

import io
import itertools
import os
import re
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

_PREFIX = "events.out.tfevents."


class EventFile:
    """Adds to the curves in ``folder``.

    TensorBoard reads a folder's files in the order of their names. `SummaryWriter` names a file by the
    second, the host and the process, which puts a resumed run before the run that it continues if it starts
    within the same second, or on a host whose clock is behind.
    """

    def __init__(self, folder: Path) -> None:
        # TensorBoard is slow to import, and most runs do without it.
        from tensorboard.compat.proto import event_pb2
        from tensorboard.summary.writer.record_writer import RecordWriter

        self._events = event_pb2
        folder.mkdir(parents=True, exist_ok=True)
        stamps = (re.match(rf"{re.escape(_PREFIX)}(\d+)", path.name) for path in folder.iterdir())
        stamp = max([int(time.time()), *(int(found[1]) + 1 for found in stamps if found)])
        self._records = RecordWriter((folder / f"{_PREFIX}{stamp:010d}.{os.getpid()}").open("xb"))
        self._write(0, file_version="brain.Event:2")

    def hide_from(self, step: int) -> None:
        """Hide what earlier files hold at ``step`` and beyond."""
        for _ in range(2):  # TensorBoard takes only the second start that it meets for a restart.
            self._write(step, session_log=self._events.SessionLog(status=self._events.SessionLog.START))

    def _write(self, step: int, **content: Any) -> None:
        self._records.write(self._events.Event(wall_time=time.time(), step=step, **content).SerializeToString())
        self._records.flush()  # A checkpoint written next must not be ahead of the curves.

    def scalars(self, values: Mapping[str, float], step: int) -> None:
        self._write(step, summary={"value": [{"tag": tag, "simple_value": x} for tag, x in values.items()]})

    def text(self, tag: str, text: str, step: int) -> None:
        metadata = {"plugin_data": {"plugin_name": "text"}}
        tensor = {"dtype": "DT_STRING", "string_val": [text.encode()], "tensor_shape": {"dim": [{"size": 1}]}}
        self._write(step, summary={"value": [{"tag": f"{tag}/text_summary", "metadata": metadata, "tensor": tensor}]})

    def image(self, tag: str, picture: Any, step: int) -> None:
        """``picture`` is an image of Pillow's."""
        picture.save(file := io.BytesIO(), "PNG", compress_level=1)
        width, height = picture.size
        image = {"height": height, "width": width, "colorspace": 3, "encoded_image_string": file.getvalue()}
        self._write(step, summary={"value": [{"tag": tag, "image": image}]})

    def close(self) -> None:
        self._records.close()


class BorrowedWriter:
    """An `EventFile` that writes through the user's `SummaryWriter`, and leaves it open."""

    def __init__(self, writer: Any) -> None:
        self._writer, self.text, self.close = writer, writer.add_text, writer.flush

    def scalars(self, values: Mapping[str, float], step: int) -> None:
        for tag, value in values.items():
            self._writer.add_scalar(tag, value, step)

    def image(self, tag: str, picture: Any, step: int) -> None:
        self._writer.add_image(tag, np.array(picture.convert("RGB")), step, dataformats="HWC")

    def hide_from(self, step: int) -> None:
        """Nothing is hidden, since that would hit the user's own curves too."""


def set_aside(folder: Path) -> None:
    """Move the files of earlier runs to a new subfolder. Two runs in one folder would be drawn as one curve."""
    # Those of a `SummaryWriter` in the same folder have longer names, and stay.
    if ours := [path for path in folder.glob(f"{_PREFIX}*") if re.fullmatch(r"\d+\.\d+", path.name[len(_PREFIX) :])]:
        target = next(path for k in itertools.count(1) if not (path := folder / f"earlier-{k}").exists())
        for path in ours:
            target.mkdir(exist_ok=True)
            path.rename(target / path.name)
