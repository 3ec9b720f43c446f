"""From a path to text: the size limit, the encoding and the line ends."""

import codecs
import io
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from wscjax.files.limits import MAX_BYTES, Refusal, require_size

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # Before UTF-16, whose mark it begins with.
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_TERMINAL_CODE = re.compile(r"\x1b(?:\[[0-9;:]*[mK]|\(B)")  # Colours, in redirected output.
_NOT_WESTERN = (
    rb"[\x80-\xff]{3}|\B[\x80-\xff]{2}\B|[\x81\x8d\x8f\x90\x9d]|[A-Za-z][\xb3\xb9\xbf][a-z]"
)
_CODE_PAGES = (*(f"cp{n}" for n in range(1250, 1258)), "cp874", "koi8_r", "cp950", "euc_jp")
# These accept almost any bytes, so each competes only if the text keeps to its common characters.
_WIDE_CODE_PAGES = {
    "cp932": rb"(?:[\0-\x7f]|[\x81-\x9f\xe0-\xea].[\xa1-\xdf]*)*",
    "cp949": rb"(?:[\0-\x7f]|[\xa1-\xa3\xb0-\xc8][\xa1-\xfe])*",
    "gb18030": rb"(?:[\0-\x7f]|[\xa1-\xa3\xa8\xb0-\xf7][\xa1-\xfe])*",
}


def read_bytes(path: str | os.PathLike[str], max_bytes: int = MAX_BYTES) -> bytes:
    """Read a file or a pipe of at most `max_bytes`."""
    with open(path, "rb") as file:
        require_size(f"{path}", os.fstat(file.fileno()).st_size, max_bytes)
        data = io.BytesIO()
        while block := file.read(1 << 20):
            data.write(block)
            require_size(f"{path}", data.tell(), max_bytes)
    return data.getvalue()


def decode(
    data: bytes,
    name: str,
    notes: list[str],
    encoding: str | None = None,
    fallback: str | None = None,
) -> str:
    r"""Decode a file's bytes to text whose lines end in "\n", without terminal colours.

    The encoding is that of a byte-order mark, else `encoding`, else UTF-8 if the bytes are valid
    as such, else `fallback`, else a guess, which is added to `notes` and issued as a warning.
    """
    marked = (codec for mark, codec in _BYTE_ORDER_MARKS.items() if data.startswith(mark))
    encoding = next(marked, encoding) or ("utf-8" if _is_utf8(data) else fallback)
    if encoding is None:
        encoding = _guess_encoding(data, name)
        example = re.findall(r"\w{,20}[^\0-\x7f]\w*", data[:100_000].decode(encoding, "ignore"))
        warn(
            notes,
            f"{name} is not UTF-8 and was read as {encoding}, which is a guess; "
            f"set `encoding` if {quote(*example[:1]) or 'its text'} looks wrong.",
        )
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ValueError(f"`encoding` {encoding!r} is unknown; try cp1252 or utf-8") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise ValueError(
            f"{name}, line {line}: byte {data[error.start]:#x} is not valid {encoding}; "
            "retype that character, or set `encoding` to that of the file"
        ) from None
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    text = _TERMINAL_CODE.sub("", text)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(
            f"{name}, line {line}: a NUL character, so this is not plain text; "
            "save it as CSV, or set `encoding` to that of the file"
        )
    return text


def lines(text: str) -> Iterator[str]:
    """Yield the lines of decoded text with their ends, without copying all of it."""
    return (match[0] for match in re.finditer(r".*\n|.+", text))


def count(n: int, noun: str) -> str:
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


def warn(notes: list[str], sentence: str) -> None:
    """Record a guess that the user should check, and issue it as a warning."""
    notes.append(sentence)
    warnings.warn(sentence, stacklevel=2)


def quote(*texts: str) -> str:
    """Show pieces of a user's file on one short line."""
    shown = [repr(text if len(text) <= 40 else text[:37] + "...") for text in texts[:20]]
    return ", ".join(shown) + (f" and {len(texts) - 20:,} more" if len(texts) > 20 else "")


def _is_utf8(data: bytes) -> bool:
    """Whether the bytes are UTF-8, perhaps damaged in a few places that decoding will report."""
    if b"\0" in data[:4]:
        return False
    decoder = codecs.getincrementaldecoder("utf-8")("ignore")
    invalid = len(data)
    beyond_ascii = 0
    for start in range(0, len(data), 1 << 20):  # In blocks, so that a large file is not copied.
        text = decoder.decode(data[start : start + (1 << 20)])
        invalid -= len(text.encode())
        beyond_ascii += len(text) - len(text.encode("ascii", "ignore"))
    return invalid <= beyond_ascii


def _guess_encoding(data: bytes, name: str) -> str:
    if b"\0" in data[:4]:
        return "utf-16-le" if data.index(0) % 2 else "utf-16-be"
    # Digits and separators say nothing of the language, so judge the distinct other cells alone.
    start = next(re.finditer(rb"[\x80-\xff]", data)).start()
    cells = re.split(rb'[\r\n\t,;"]', data[max(start - 40, 0) : start + 1_000_000])
    if len(data) > start + 1_000_000 and len(cells) > 1:
        cells.pop()  # It may end inside a character.
    sample = b" ".join(sorted({cell for cell in cells if not cell.isascii()}))

    # Western text has lone accents among plain letters, which statistics cannot place.
    if not re.search(_NOT_WESTERN, sample):
        return "cp1252"

    from charset_normalizer import from_bytes

    common = [page for page, form in _WIDE_CODE_PAGES.items() if re.fullmatch(form, sample)]
    for pages in ([*common, *_CODE_PAGES], [*_WIDE_CODE_PAGES]):
        if best := from_bytes(sample, cp_isolation=pages).best():
            return best.encoding
    raise ValueError(
        f"{name} is not UTF-8 and its encoding is unclear; save it as UTF-8, "
        "or set `encoding`, for example to cp1252, gbk or cp932"
    )
