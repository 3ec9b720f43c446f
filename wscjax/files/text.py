"""From a path to text: the size limit, the encoding and the line ends."""

import io
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from typing import IO

import numpy as np

from wscjax.files.limits import MAX_BYTES, Refusal, require_size

_TERMINAL_CODE = re.compile(r"\x1b(?:\[[0-9;:]*[mK]|\(B)")  # Colours, in redirected output.
_OTHER_ENCODING = (
    "set `encoding` to that of the file, such as cp1252 or utf-16, "
    'or save it as UTF-8, which a spreadsheet calls "CSV UTF-8"'
)


class Undecodable(ValueError):
    """Bytes that are no text in the encoding that they were read in."""


def read_bytes(path: str | os.PathLike[str], max_bytes: int = MAX_BYTES) -> bytes:
    """Read a file or a pipe of at most `max_bytes`."""
    with open(path, "rb") as file:
        require_size(f"{path}", os.fstat(file.fileno()).st_size, max_bytes)
        data = drain(file, max_bytes)
    require_size(f"{path}", len(data), max_bytes)
    return data


def drain(stream: IO[bytes] | io.BufferedIOBase, limit: int) -> bytes:
    """Read to the end, or to the first block past the limit."""
    data = io.BytesIO()
    while data.tell() <= limit and (block := stream.read(1 << 20)):
        data.write(block)
    return data.getvalue()


def decode(data: bytes, name: str, encoding: str | None = None, errors: str = "strict") -> str:
    r"""UTF-8, or `encoding`, as text whose lines end in "\n", without terminal colours."""
    encoding = encoding or "utf-8"
    try:
        text = data.decode(encoding, errors)
    except LookupError:
        raise ValueError(f"`encoding` {encoding!r} is unknown; try cp1252 or utf-8") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise Undecodable(
            f"{name}, line {line}: byte {data[error.start]:#x} is not valid {encoding}; "
            f"{_OTHER_ENCODING}"
        ) from None
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    text = _TERMINAL_CODE.sub("", text)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise Undecodable(
            f"{name}, line {line}: a NUL character, so this is not {encoding} text; "
            f"{_OTHER_ENCODING}"
        )
    return text


def lines(text: str) -> Iterator[str]:
    """Yield the lines of decoded text with their ends, without copying all of it."""
    blocks = re.finditer(r"(?s:.{1,65536}).*\n?", text)
    return chain.from_iterable(io.StringIO(block[0]) for block in blocks)


def count(n: int | np.integer, noun: str) -> str:
    """A number with its noun: "1 row", "2,000 rows"."""
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


@contextmanager
def parsing(name: str, kind: str, remedy: str) -> Iterator[None]:
    """Silence another library's remarks on a file, and turn its many errors into one."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (MemoryError, ModuleNotFoundError, Refusal):
        raise
    except Exception as error:
        cause = quote(str(error) or type(error).__name__)
        raise ValueError(f"{name} is damaged or is not {kind} ({cause}); {remedy}") from error


def quote(*texts: str) -> str:
    """Show pieces of a user's file on one short line."""
    shown = [repr(text if len(text) <= 40 else text[:37] + "...") for text in texts[:20]]
    return ", ".join(shown) + (f" and {len(texts) - 20:,} more" if len(texts) > 20 else "")
