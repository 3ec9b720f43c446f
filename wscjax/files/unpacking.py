"""Compressed files, unpacked within the size limit."""

import bz2
import gzip
import io
import lzma
import os
import posixpath
import re
import zipfile
from collections.abc import Callable
from typing import Any, NamedTuple

from wscjax.files.text import parsing, quote, read_bytes, require_size

_STREAMS: dict[bytes, Callable] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}
_PACKED = re.compile(r"\.(gz|bz2|xz|zip)$", re.IGNORECASE)
_BYSTANDER = re.compile(r"(^|/)(__MACOSX/|\.|readme|licen[cs]e)|/$", re.IGNORECASE)
_DOCUMENTS = {"[Content_Types].xml", "mimetype", "wscjax.json"}  # These zips are one file each.
_DEPTH = 3


class File(NamedTuple):
    name: str  # For messages. It ends in the name of the file that was unpacked.
    data: bytes
    sheet: str | int | None  # The caller's choice, unless it picked a file of an archive.

    @property
    def suffix(self) -> str:
        return os.path.splitext(plain_name(self.name))[1].lower()


def plain_name(name: str) -> str:
    """A file's name without the suffix of its compression."""
    return _PACKED.sub("", name)


def is_zip(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04")


def open_file(path: str | os.PathLike[str], max_bytes: int, sheet: str | int | None = None) -> File:
    """Read a file, and unpack it if it is gzip, bzip2, xz or zip. `sheet` picks a zip's member."""
    file = File(os.fspath(path), read_bytes(path, max_bytes), sheet)
    for _ in range(_DEPTH + 1):
        if (inner := _unpack(file, max_bytes)) is None:
            return file
        file = inner
    raise ValueError(f"{file.name} is packed over {_DEPTH} times; unpack it first")


def _unpack(file: File, max_bytes: int) -> File | None:
    for signature, opener in _STREAMS.items():
        if re.match(signature, file.data):
            return file._replace(data=_drain(opener, io.BytesIO(file.data), file.name, max_bytes))
    if not is_zip(file.data) or file.suffix in (".npz", ".kmz", ".numbers"):
        return None
    with parsing(file.name, "a zip archive or workbook", "copy or download it again"):
        archive = zipfile.ZipFile(io.BytesIO(file.data))
    if not _DOCUMENTS.isdisjoint(archive.namelist()):
        return None
    member, sheet = _choose(file, archive.namelist())
    name = f"{file.name}/{member}"
    return File(name, _drain(archive.open, member, name, max_bytes), sheet)


def _choose(file: File, members: list[str]) -> tuple[str, str | int | None]:
    """The member to read, and what is left of the choice of a sheet."""
    wanted = [name for name in members if not _BYSTANDER.search(name)] or members
    named = [name for name in members if file.sheet in (name, posixpath.basename(name))]
    named = named or [
        name for i, name in enumerate(wanted) if len(wanted) > 1 and f"{i}" == f"{file.sheet}"
    ]
    if len(named) == 1:
        return named[0], None
    if len(wanted) != 1:
        raise ValueError(
            f"{file.name} holds {len(wanted)} files; unpack it, or for a table set `sheet` to one "
            f"of {quote(*wanted)}"
        )
    return wanted[0], file.sheet


def _drain(opener: Callable, source: Any, name: str, max_bytes: int) -> bytes:
    """Declared sizes can be false, so stop at the first block past the limit."""
    data = bytearray()
    remedy = "copy or download it again"
    with parsing(name, "a whole, unencrypted archive", remedy), opener(source) as stream:
        while len(data) <= max_bytes and (block := stream.read(1 << 20)):
            data += block
    require_size(f"{name}, only partly unpacked,", len(data), max_bytes)
    return bytes(data)
