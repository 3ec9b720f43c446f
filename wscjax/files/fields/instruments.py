"""Tables whose header is in an instrument's own words: Tecplot's and TSI's, DaVis's, and CODAR's.

Each is rewritten as a plain table with tabs. Its lines keep their numbers, for messages.
"""

import re
from collections.abc import Iterator

from wscjax.files.unpacking import File

_HEAD = 20_000  # The bytes within which a header ends.
_NUMBER = rb"[-+]?(?:\.?\d|nan\b|NaN\b)"
_TECPLOT = re.compile(
    rb"(?im)(?:^|\s)VARIABLES\s*=\s*(.*?)(?=\b(?:ZONE|DATASETAUXDATA)\b|^\s*%b)" % _NUMBER,
    re.DOTALL,
)
_DAVIS = re.compile(rb'#DaVis .*2D-vector.*"position" "(.*?)" "position" "(.*?)" "\w+" "(.*?)"')
_CODAR = re.compile(rb"(?m)^%TableColumnTypes: *(LOND LATD VELU VELV.*)")
_CODAR_NAMES = {b"VELU": b"eastward (cm/s)", b"VELV": b"northward (cm/s)"}


def as_plain_table(file: File) -> File:
    """The file itself, unless it has one of those headers."""
    head = file.data[:_HEAD]
    if match := _DAVIS.match(head):
        names = [
            b"x (%b)" % match[1],
            b"y (%b)" % match[2],
            b"u (%b)" % match[3],
            b"v (%b)" % match[3],
        ]
        return _rewritten(file, names, file.data, rb"\s+")
    if match := _CODAR.search(head):
        if b"LLUV RD" in head:
            raise ValueError(f"{file.name} holds one radar's radial speeds; pass the total vectors")
        names = [_CODAR_NAMES.get(name, name) for name in match[1].split()]
        return _rewritten(file, names, file.data.partition(b"%TableEnd")[0], rb"\s+")
    if match := _TECPLOT.search(head):
        if re.search(rb"(?i)=\s*(?:BLOCK|FE)", head[match.end() :]):
            raise ValueError(
                f"{file.name} is in Tecplot's blocks or elements; export it as points, or as VTK"
            )
        names = [quoted or plain for quoted, plain in re.findall(rb'"(.*?)"|([^\s,]+)', match[1])]
        return _rewritten(file, names, file.data, rb"[\s,]+")
    return file


def _rewritten(file: File, names: list[bytes], data: bytes, separator: bytes) -> File:
    has_zones = len(re.findall(rb"(?im)^\s*ZONE\b", data)) > 1

    def lines() -> Iterator[bytes]:
        yield b"\t".join(names + [b"zone"] * has_zones)
        zone = 0
        for number, line in enumerate(map(bytes.strip, data.splitlines())):
            zone += line[:4].upper() == b"ZONE"
            cells = re.split(separator, line.rstrip(b",")) + [b"%d" % zone] * has_zones
            if number:
                yield b"\t".join(cells) if re.match(_NUMBER, line) else b""

    return file._replace(data=b"\n".join(lines()))
