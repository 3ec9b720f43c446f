"""Saving records: a zip archive of one JSON document and the NumPy arrays that it names."""

import dataclasses
import inspect
import io
import json
import lzma
import math
import os
import warnings
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from tokenize import TokenError
from typing import Any, Unpack

import jax
import numpy as np

import wscjax
from wscjax.core.atomic import atomic_file
from wscjax.files.limits import MAX_BYTES, Refusal, require_json_values, require_size
from wscjax.files.saving.migrations import FORMER_FIELDS, rebuilt
from wscjax.files.saving.packing import pack, unpack
from wscjax.files.saving.records import record_class
from wscjax.files.saving.sweeps import load_folder
from wscjax.files.text import quote, read_bytes
from wscjax.files.unpacking import open_zip, read_member
from wscjax.sweeps.checkpoints import is_foreign
from wscjax.topology.builders import Limits
from wscjax.topology.record import Complex, is_concrete

VERSION = 2
"""Version 1 had no polygons."""
_DOCUMENT = "wscjax.json"
_UPGRADE = "it was saved by a newer wscjax, so upgrade to read it"
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    EOFError,
    OSError,
    RuntimeError,
    ValueError,
    OverflowError,
)
_BYTES_OF_A_COMPLEX = 5000  # The memory that one member of a stack takes while it is built.
_MALFORMED = (LookupError, TypeError, AttributeError, ArithmeticError, RecursionError)


def save(path: str | os.PathLike[str], record: Any) -> None:
    """Write a complex, a model, a result or an array to exactly `path`, atomically.

    Any public record will do, and so will tuples, lists and dicts of records, arrays, text and
    numbers. Nothing is pickled, and later releases read the file.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     wsc.save(f"{folder}/triangle.wsc", wsc.from_simplices([(0, 1, 2)]))
    ...     wsc.load(f"{folder}/triangle.wsc")
    Complex(3 nodes, 3 edges, 1 triangles)
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"expected a path, got {type(path).__name__}; call save(path, record)")
    arrays: list[np.ndarray] = []
    value = _encode(record, arrays)
    document = {"version": VERSION, "release": wscjax.__version__, "value": value}
    with atomic_file(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.writestr(_member(_DOCUMENT), json.dumps(document), compresslevel=1)
        for number, array in enumerate(arrays):
            content = io.BytesIO()
            np.lib.format.write_array(content, array, (1, 0), allow_pickle=False)
            archive.writestr(_member(f"{number}.npy"), content.getbuffer(), compresslevel=1)


def load(
    path: str | os.PathLike[str], *, max_bytes: int = MAX_BYTES, **limits: Unpack[Limits]
) -> Any:
    """Read what `save` wrote, or the finished trials in the `folder` of a sweep or a study.

    A sweep's folder gives `FinishedTrials`, whatever code or JAX wrote it. A study's folder gives a
    dict of them by stage.

    While JAX is in 32-bit mode, its float64 arrays are rounded, with a warning if that changes
    them. NumPy arrays keep their type. `max_bytes` bounds the file or the whole folder once
    unpacked, and the other limits are those of `from_simplices`.
    """
    if os.path.isdir(path):
        return load_folder(Path(path), max_bytes)
    members = _unzip(path, max_bytes)
    try:
        text = members.pop(_DOCUMENT).decode()
        require_json_values("it", text, max_bytes)
        document = json.loads(text)
        if (version := document["version"]) > VERSION:
            raise ValueError(f"its format has version {version}, not {VERSION}; {_UPGRADE}")
        decoder = _Decoder(members, max_bytes, limits)
        record = decoder.decode(document["value"])
    except (*_MALFORMED, json.JSONDecodeError, UnicodeDecodeError) as error:
        raise ValueError(f"{path} is not laid out as wscjax saves it; save it again") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if decoder.rounded:
        warnings.warn(
            f"{path} holds float64 numbers, which were rounded to float32; to keep every digit, "
            'call jax.config.update("jax_enable_x64", True) before loading.',
            stacklevel=2,
        )
    return record


def _member(name: str) -> zipfile.ZipInfo:
    """An entry without the time of day, so that equal records give equal files."""
    member = zipfile.ZipInfo(name)
    member.compress_type = zipfile.ZIP_DEFLATED
    return member


def _unzip(path: str | os.PathLike[str], max_bytes: int) -> dict[str, bytes]:
    data = read_bytes(path, max_bytes)
    foreign = ValueError(
        f"{path} was not written by wscjax's save; read data with read_complex or read_flows"
    )
    if not b"PK\x03\x04".startswith(data[:4]):
        raise foreign
    try:
        with open_zip(data, f"{path}", max_bytes) as archive:
            listed = archive.infolist()
            size = sum(member.file_size for member in listed)
            require_size(f"{path}, once unpacked,", size, max_bytes)
            members = {member.filename: read_member(archive, member) for member in listed}
    except Refusal:
        raise
    except _DAMAGE:
        raise ValueError(f"{path} is truncated or damaged; copy or save it again") from None
    if _DOCUMENT not in members:
        raise foreign
    return members


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """`value` as JSON. Its arrays are appended to `arrays`."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, jax.Array) or type(value) in (np.ndarray, np.memmap):
        if not is_concrete(value):
            raise TypeError("a traced array has no values to save; save outside jit, vmap and grad")
        dtype = value.dtype
        if not isinstance(dtype, np.dtype) or dtype.kind not in "biufcUSmM" or is_foreign(dtype):
            raise TypeError(f"cannot save an array of {dtype}; convert it to numbers or text")
        arrays.append(np.asarray(value, order="C"))
        return {"jax" if isinstance(value, jax.Array) else "numpy": f"{len(arrays) - 1}.npy"}
    if (cls := type(value)) is record_class(cls.__name__):
        names = inspect.signature(cls).parameters
        fields = pack(value) if cls is Complex else {name: getattr(value, name) for name in names}
        return {
            "record": cls.__name__,
            "fields": {k: _encode(v, arrays) for k, v in fields.items()},
        }
    if isinstance(value, Mapping):
        return {"dict": [[_encode(k, arrays), _encode(v, arrays)] for k, v in value.items()]}
    if isinstance(value, list | tuple) and not hasattr(value, "_fields"):
        items = [_encode(item, arrays) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    raise TypeError(
        f"cannot save a {cls.__name__}; pass records of wscjax, arrays, text and numbers, "
        "alone or in tuples, lists and dicts"
    )


@dataclasses.dataclass
class _Decoder:
    """Undoes `_encode`."""

    members: dict[str, bytes]
    max_bytes: int
    limits: Limits
    rounded: bool = False

    def decode(self, node: Any) -> Any:
        match node:
            case None | str() | int() | float():
                return node
            case list():
                return [self.decode(item) for item in node]
            case {"tuple": list(items)}:
                return tuple(self.decode(items))
            case {"dict": list(pairs)}:
                return dict(self.decode(pairs))
            case {"float": "nan" | "inf" | "-inf" as text}:
                return float(text)
            case {"numpy": name}:
                return self._array(name)
            case {"jax": name}:
                return self._on_device(self._array(name))
            case {"record": str(name), "fields": dict(fields)}:
                return self._record(name, {key: self.decode(v) for key, v in fields.items()})
        raise ValueError(f"it holds an unknown kind of value, {quote(*node)}; {_UPGRADE}")

    def _array(self, name: str) -> np.ndarray:
        # The shape is laid over the bytes that are there, so a false one costs no memory.
        file = io.BytesIO(data := self.members.pop(name))
        try:
            np.lib.format.read_magic(file)
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
            array = np.frombuffer(data, dtype, offset=file.tell()).reshape(shape)
        except (ValueError, TokenError) as error:
            raise TypeError(f"{name} is not an array") from error
        return array.astype(dtype.newbyteorder("="))

    def _on_device(self, array: np.ndarray) -> jax.Array:
        with np.errstate(all="ignore"):
            held = array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
        if held.dtype != array.dtype and not np.array_equal(held, array, equal_nan=True):
            if array.dtype.kind in "iu" or (np.isinf(held) != np.isinf(array)).any():
                raise ValueError(
                    f"it holds numbers too large for {held.dtype}; "
                    'call jax.config.update("jax_enable_x64", True) before loading'
                )
            self.rounded = True
        return jax.device_put(held)

    def _record(self, name: str, fields: dict[str, Any]) -> Any:
        if (cls := record_class(name)) is None:
            raise ValueError(f"it holds an unknown record, {quote(name)}; {_UPGRADE}")
        if cls is Complex:
            size = _BYTES_OF_A_COMPLEX * math.prod(fields["counts"].shape[:-1])
            require_size("its stack of complexes", size, max(self.max_bytes, MAX_BYTES))
            return unpack(fields, **self.limits)
        known = (*inspect.signature(cls).parameters, *FORMER_FIELDS.get(name, ()))
        if unknown := sorted(fields.keys() - known):
            raise ValueError(f"its {name} has the unknown field {quote(*unknown)}; {_UPGRADE}")
        try:
            return rebuilt(cls, fields)
        except ValueError as error:
            raise ValueError(f"its {name} is not valid ({error}); save it again") from None
