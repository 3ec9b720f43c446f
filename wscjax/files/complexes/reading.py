"""Complexes from files: which reader a file needs, and the complex of what it finds."""

import dataclasses
import os

import jax

from wscjax.files.complexes.benson import BENSON_NAME, read_benson
from wscjax.files.complexes.contents import Source
from wscjax.files.complexes.hif import read_hif
from wscjax.files.complexes.obj import read_obj
from wscjax.files.complexes.off import read_off
from wscjax.files.complexes.ply import read_ply
from wscjax.files.complexes.simplex_lists import read_list
from wscjax.files.text import MAX_BYTES
from wscjax.topology.builders import from_simplices
from wscjax.topology.closure import MAX_SIMPLICES
from wscjax.topology.record import Complex
from wscjax.topology.reduction import MAX_CORE

READERS = {
    "obj": read_obj,
    "off": read_off,
    "ply": read_ply,
    "hif": read_hif,
    "benson": read_benson,
    "simplices": read_list,
}
_SUFFIXES = {f".{name}": name for name in READERS if name != "benson"} | {".json": "hif"}
_OTHER_MESHES = (".stl", ".gltf", ".glb", ".fbx", ".dae", ".vtk", ".vtu", ".msh", ".mesh", ".3mf")


def read_complex(
    path: str | os.PathLike[str],
    order: int | None = None,
    *,
    format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    max_bytes: int = MAX_BYTES,
    max_simplices: int = MAX_SIMPLICES,
    max_core: int = MAX_CORE,
) -> Complex:
    r"""Read a mesh, a HIF file, Benson's pair of files, or a list with a simplex on each line.

    The vertices of a mesh are numbered from 0 in the order of the file, its coordinates become
    `positions`, and its polygons are split into triangles. Elsewhere integers are vertex ids and
    anything else becomes `labels`.

    Args:
        path: The file; for Benson's format, either of the two.
        order: Leaves out the simplices above this order.
        format: "obj", "off", "ply", "hif", "benson" or "simplices". By default the file's name
            decides, and an unknown name means "simplices".
        encoding: That of a text file. By default it is detected; a guess gives a warning.
        delimiter: What separates the vertices in a simplex list. By default it is detected.
        max_bytes: A larger file is refused.
        max_simplices: A larger complex is refused.
        max_core: As in `from_simplices`.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "square.obj")
    ...     _ = path.write_text("v 0 0 0\nv 1 0 0\nv 1 1 0\nv 0 1 0\nf 1 2 3 4")
    ...     wsc.read_complex(path)
    Complex(4 nodes, 5 edges, 2 triangles)
    """
    name = os.fspath(path)
    if format is None and name.lower().endswith(_OTHER_MESHES):
        raise ValueError(f"{name} is a kind of mesh that is not read; export it as OBJ, OFF or PLY")
    reader = READERS.get((format or complex_format(name) or "simplices").lower())
    if reader is None:
        raise ValueError(f"`format` {format!r} is unknown; choose from {', '.join(READERS)}")
    found = reader(Source(name, encoding, delimiter, max_bytes, max_simplices))
    if not any(rows.size for rows in found.simplices):
        raise ValueError(f"{name} holds no vertices; export it again, or set `format`")
    weights = {s: w for s, w in found.weights.items() if order is None or len(s) <= order + 1}
    try:
        cx = from_simplices(
            found.simplices,
            weights,
            order,
            labels=found.labels,
            max_simplices=max_simplices,
            max_core=max_core,
        )
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    with jax.ensure_compile_time_eval():
        return dataclasses.replace(cx, positions=jax.device_put(found.positions))


def complex_format(path: str | os.PathLike[str]) -> str | None:
    """The format of a complex that a file's name stands for, or None if it may be a flow table.

    >>> [complex_format(name) for name in ("bunny.PLY", "email-nverts.txt", "flows.txt")]
    ['ply', 'benson', None]
    """
    name = os.fspath(path)
    return (
        "benson" if BENSON_NAME.search(name) else _SUFFIXES.get(os.path.splitext(name)[1].lower())
    )
