"""The file format: safetensors, with a JSON header and a checksum. Reading it runs no code."""

import contextlib
import glob
import json
import os
import re
import uuid
import zlib
from typing import Any, BinaryIO

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from ..bases.metric import Metric
from ..states.lowrank import LowRank
from ..states.system import SystemState
from ..states.trees.shapes import KINDS, kind_of
from ..states.trees.tensor import TreeTensor
from ..states.trees.topology import Topology
from ..support import checks
from ..support.errors import CheckpointError, TooLargeError, warn

FORMAT = "torch-sdlra"
VERSION = 3
PathLike = str | os.PathLike[str]
_COMPLEX = ".complex"
_LONGEST_HEADER = 10**8  # In bytes. No reader of safetensors takes more.
_OTHER_FORMATS = re.compile(r"\.(csv|h5|hdf5?|json|mat|nc4?|np[yz]|pickle|pkl|pth?|txt|zarr)")


def warn_of_another_format(path: PathLike) -> None:
    """Earlier releases took any name, so the file is still written."""
    if _OTHER_FORMATS.fullmatch(suffix := checks.as_path(path).suffix.lower()):
        cause = f"path={path} ends in {suffix}, but the file will be in the safetensors format, for sd.load to read"
        cure = "End it in .safetensors. For netCDF or HDF5 use to_xarray(solution).to_netcdf, and for .pt torch.save"
        warn(f"{cause}. {cure}", UserWarning)


def _checksum(header: str, tensors: dict[str, Tensor], version: int = VERSION) -> str:
    """From version 3 on it covers the tensors' shapes and dtypes too."""
    value = zlib.crc32(header.encode())
    for name in sorted(tensors):
        array = tensors[name].numpy()
        label = name if version < 3 else f"{name} {array.dtype.name} {list(array.shape)}"
        value = zlib.crc32(array.data, zlib.crc32(label.encode(), value))
    return f"{value:08x}"


def write(path: PathLike, header: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Replace ``path`` atomically: a crash at any moment leaves the old file or the new one."""
    path, plain = checks.as_path(path), {}
    for name, tensor in tensors.items():
        copy = tensor.detach().resolve_conj().to("cpu", copy=True).contiguous()
        plain[name + _COMPLEX if copy.is_complex() else name] = torch.view_as_real(copy) if copy.is_complex() else copy
    text = json.dumps(header)
    metadata = {"format": FORMAT, "version": str(VERSION), "header": text, "crc32": _checksum(text, plain)}
    try:
        content = safetensors.torch.save(plain, metadata)
    except safetensors.SafetensorError as error:
        if "too large" not in str(error).lower():
            raise
        content = None
    if content is None or int.from_bytes(content[:8], "little") > _LONGEST_HEADER:
        raise TooLargeError(
            f"{path} would need a header of over {_LONGEST_HEADER // 10**6} MB, which safetensors does not allow, for "
            f"{len(plain)} tensors and {len(text)} characters of times and notes. Keep many states in a folder, by "
            "solve(store=…), and large notes in a file of their own"
        )
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")  # Each writer has its own.
    try:
        with open(partial, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def remove_partial_files(path: PathLike) -> None:
    """Remove what the writers of ``path`` left behind when they were killed."""
    path = checks.as_path(path)
    for partial in path.parent.glob(f".{glob.escape(path.name)}.*partial"):
        with contextlib.suppress(OSError):  # A run may resume from a folder that it cannot change.
            partial.unlink()


def _read_metadata(path: PathLike, file: BinaryIO) -> dict[str, str]:
    """The file begins with the length of a JSON object, and that object."""
    start = file.read(9)
    if len(start) == 9 and not start.endswith(b"{"):
        raise CheckpointError(f"{path} is not a safetensors file; pass one that {FORMAT} wrote")
    if (length := int.from_bytes(start[:8], "little")) > _LONGEST_HEADER:
        raise ValueError(f"its header claims {length} bytes")
    metadata = json.loads(start[8:] + file.read(max(0, length - 1))).get("__metadata__")
    metadata = {name: str(x) for name, x in metadata.items()} if isinstance(metadata, dict) else {}
    _check_format(path, metadata)
    return metadata


def read(path: PathLike, header_only: bool = False) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The file is opened once, so a writer may replace it meanwhile. ``safe_open`` would open it twice."""
    path = checks.as_path(path)
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file; check the path")
    try:
        with open(path, "rb") as file:
            metadata = _read_metadata(path, file)
            file.seek(0)
            tensors = {} if header_only else safetensors.torch.load(file.read())
    except CheckpointError:
        raise
    except (safetensors.SafetensorError, ValueError, KeyError) as error:
        raise CheckpointError(f"{path} is truncated or damaged ({error}); restore it from a copy") from None
    tensors = {name: tensors.pop(name).clone() for name in list(tensors)}  # PyTorch's own memory is aligned.
    text = metadata.get("header", "")
    try:
        header = json.loads(text)
    except ValueError:
        header = None
    version = int(metadata["version"])
    if header is None or (not header_only and _checksum(text, tensors, version) != metadata.get("crc32")):
        raise CheckpointError(f"{path} is damaged: its checksum does not match; restore it from a copy")
    values = (torch.view_as_complex(x) if name.endswith(_COMPLEX) else x for name, x in tensors.items())
    return header, {name.removesuffix(_COMPLEX): x for name, x in zip(tensors, values, strict=True)}


def _check_format(path: PathLike, metadata: dict[str, str]) -> None:
    version = metadata.get("version", "")
    if metadata.get("format") != FORMAT or not version.isdecimal():
        raise CheckpointError(f"{path} is a safetensors file, but {FORMAT} did not write it; check the path")
    if int(version) > VERSION:
        cause = f"{path} has format version {version}, newer than this release's {VERSION}"
        raise CheckpointError(f"{cause}; upgrade {FORMAT}")


def _text(value: Any) -> Tensor:
    return torch.tensor(list(json.dumps(value).encode()), dtype=torch.uint8, device="cpu")


def pack_state(prefix: str, y: Any) -> dict[str, Tensor]:
    """The whole tensors of ``y``, by name. All processes of a distributed state must call this."""
    if isinstance(y, Tensor):
        return {f"{prefix}.values": y}
    if isinstance(y, SystemState):
        parts = (pack_state(f"{prefix}.{index}", x) for index, x in enumerate(y.values()))
        return {f"{prefix}.unknowns": _text(list(y))} | {name: x for part in parts for name, x in part.items()}
    if isinstance(y, TreeTensor):
        tree = {"kind": kind_of(y), "modes": y.topology.modes, "children": y.topology.children}
        named = {"tree": _text(tree)} | {f"node_{k}": x for k, x in enumerate(y.parts())}
        for mode, metric in y._metrics.items():
            named |= {f"mode_{mode}_weights": metric.values, f"mode_{mode}_pattern": metric.pattern}  # type: ignore[dict-item]
        return {f"{prefix}.{name}": x for name, x in named.items() if x is not None}
    return {f"{prefix}.{name}": x for name, x in y.detach().gather().state_dict().items()}


def unpack_state(prefix: str, tensors: dict[str, Tensor], device: torch.device | str | None = None) -> Any:
    def part(name: str) -> Any:
        tensor = tensors.get(f"{prefix}.{name}")
        return None if tensor is None else tensor.to(device)

    def metric(name: str) -> Metric | None:
        return None if (x := part(f"{name}_weights")) is None else Metric(x, part(f"{name}_pattern"))

    def text(name: str) -> Any:
        return json.loads(bytes(tensors[f"{prefix}.{name}"].tolist()))

    if f"{prefix}.values" in tensors:
        return part("values")
    if f"{prefix}.unknowns" in tensors:
        names = enumerate(text("unknowns"))
        return SystemState({name: unpack_state(f"{prefix}.{k}", tensors, device) for k, name in names})
    if f"{prefix}.tree" in tensors:
        tree = text("tree")
        topology = Topology(tuple(tree["modes"]), tuple(map(tuple, tree["children"])))
        y = KINDS[tree["kind"]].unchecked(topology, [part(f"node_{k}") for k in range(len(topology))])
        return y._weigh({k: x for k in range(y.ndim) if (x := metric(f"mode_{k}"))})
    left, right = metric("left"), metric("right")
    return LowRank.unchecked(part("left"), part("core"), part("right"), None, (left, right))


def shard_like(y: Any, like: Any) -> Any:
    """This process's rows of the whole state ``y``, cut as those of ``like`` are."""
    if isinstance(y, Tensor) or not like.distributed:
        return y
    if isinstance(y, SystemState):
        return SystemState({name: shard_like(x, like[name]) for name, x in y.items()})
    rows, columns = like.partition
    return y.with_factors(rows.take(y.left).clone(), y.core, columns.take(y.right).clone(), (rows, columns))


def writes(y: Any) -> bool:
    """Whether this is the one process that writes ``y``."""
    return not y.distributed or y.partition[0].index == 0
