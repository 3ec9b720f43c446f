"""Compressed files, unpacked within the size limit."""

import bz2
import copy
import gzip
import io
import lzma
import os
import posixpath
import re
import zipfile
import zlib
from collections.abc import Callable
from typing import NamedTuple

from wscjax.files.limits import require_size
from wscjax.files.text import drain, parsing, quote, read_bytes

_STREAMS: dict[bytes, Callable] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}
_PACKED = re.compile(r"\.(gz|bz2|xz|zip)$", re.IGNORECASE)
_BYSTANDER = re.compile(r"(^|/)(__MACOSX/|\.|readme|licen[cs]e)|/$", re.IGNORECASE)
_DOCUMENTS = {"[Content_Types].xml", "mimetype", "wscjax.json"}  # These zips are one file each.
_DEPTH = 3
_BYTES_OF_A_MEMBER = 1000  # The memory that `zipfile` takes to list one file.
_REMEDY = "copy or download it again"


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


def open_zip(data: bytes, name: str, max_bytes: int) -> zipfile.ZipFile:
    """A zip archive, whose members are to be read with `read_member`."""
    size = _BYTES_OF_A_MEMBER * data.count(b"PK\x01\x02")
    require_size(f"{name}, by its number of files,", size, max(max_bytes, 1_000_000))
    return zipfile.ZipFile(io.BytesIO(data))


def read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    """A file of an archive, in no more memory than the size that it declares.

    That size can be false, and `zipfile` unpacks bzip2 and LZMA without a bound. So it is asked
    only for their packed bytes.
    """
    unchecked = copy.copy(member)
    unchecked.file_size += 1
    if member.compress_type in (zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA):
        unchecked.compress_type = zipfile.ZIP_STORED
        unchecked.file_size = member.compress_size
    del unchecked.CRC
    with archive.open(unchecked) as stream:
        if member.compress_type == zipfile.ZIP_BZIP2:
            with bz2.open(stream) as unpacked:
                data = drain(unpacked, member.file_size)
        elif member.compress_type == zipfile.ZIP_LZMA:
            data = _unpack_lzma(stream.read(), member.file_size)
        else:
            data = drain(stream, member.file_size)
    if len(data) != member.file_size or zlib.crc32(data) != member.CRC:
        raise zipfile.BadZipFile("its size or checksum is wrong")
    return data


def _unpack(file: File, max_bytes: int) -> File | None:
    for signature, opener in _STREAMS.items():
        if re.match(signature, file.data):
            packed = io.BytesIO(file.data)
            with parsing(file.name, "a whole archive", _REMEDY), opener(packed) as stream:
                data = drain(stream, max_bytes)
            require_size(f"{file.name}, only partly unpacked,", len(data), max_bytes)
            return file._replace(data=data)
    if not is_zip(file.data) or file.suffix in (".npz", ".kmz", ".numbers"):
        return None
    with parsing(file.name, "a zip archive or workbook", _REMEDY):
        archive = open_zip(file.data, file.name, max_bytes)
    if not _DOCUMENTS.isdisjoint(archive.namelist()):
        return None
    chosen, sheet = _choose(file, archive.namelist())
    name = f"{file.name}/{chosen}"
    member = archive.getinfo(chosen)
    require_size(f"{name}, unpacked,", member.file_size, max_bytes)
    with parsing(name, "a whole, unencrypted archive", _REMEDY):
        return File(name, read_member(archive, member), sheet)


def _choose(file: File, members: list[str]) -> tuple[str, str | int | None]:
    """The member to read, and what is left of the choice of a sheet."""
    wanted = [name for name in members if not _BYSTANDER.search(name)] or members
    named = [name for name in members if file.sheet in (name, posixpath.basename(name))]
    if not named and len(wanted) > 1:
        named = [name for i, name in enumerate(wanted) if f"{i}" == f"{file.sheet}"]
    if len(named) == 1:
        return named[0], None
    if len(wanted) != 1:
        raise ValueError(
            f"{file.name} holds {len(wanted)} files; unpack it, or for a table set `sheet` to one "
            f"of {quote(*wanted)}"
        )
    return wanted[0], file.sheet


def _unpack_lzma(packed: bytes, size: int) -> bytes:
    """Zip's header has 4 bytes, then the 5 of the settings. That of an .lzma file adds a size."""
    unknown_size = b"\xff" * 8
    decompressor = lzma.LZMADecompressor(lzma.FORMAT_ALONE)
    return decompressor.decompress(packed[4:9] + unknown_size + packed[9:], max_length=size)
