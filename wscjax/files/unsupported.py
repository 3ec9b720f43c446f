"""Formats that are known but not read, each with a way to convert it."""

import os
import re
from typing import NamedTuple


class Format(NamedTuple):
    kind: str
    remedy: str
    suffixes: str  # Separated by spaces.
    signatures: tuple[bytes, ...] = ()


_PANDAS = "convert it with pandas.{}(...).to_csv(...)"
_SPREADSHEET = "save it from the spreadsheet as plain xlsx or CSV"
_NUMPY = "load it in Python, and write its table with numpy.savetxt or pandas"
_NETCDF = f"for a vector field use the field command, and else {_NUMPY}"
_OTHER_VTK = ".vti .vtr .vts .vtm .pvd .pvtu .pvtp .vtkhdf"
_GEOGRAPHY = "export its attributes with ogr2ogr -f CSV"
# GraphML cannot hold the nested attribute "viz", in which NetworkX puts positions and colours.
_GEXF = (
    "convert it in Python: import networkx; g = networkx.read_gexf('in.gexf'); "
    "[d.update(d.pop('viz', {}).get('position', {})) for d in g.nodes.values()]; "
    "networkx.write_graphml(g, 'out.graphml')"
)
_FORMATS = (
    Format("an old or password-protected Excel file", _SPREADSHEET, "", (b"\xd0\xcf\x11\xe0",)),
    Format("a spreadsheet of another kind", _SPREADSHEET, ".ods .xlsb .numbers"),
    Format("a document", "copy its table into a spreadsheet", ".docx .odt .pptx .rtf"),
    Format("a PDF document", "export the data as CSV", "", (b"%PDF-",)),
    Format("a picture", "pass the data that it shows", "", (b"\x89PNG", b"\xff\xd8\xff")),
    Format("a web page", _PANDAS.format("read_html"), ".html .htm", (b"<!DOCTYPE html", b"<html")),
    Format("a GEXF graph", _GEXF, ".gexf"),
    Format("a Graphviz graph", "convert it with gv2gml", ".dot .gv"),
    Format("a map layer", _GEOGRAPHY, ".shp .dbf .geojson .gpkg .kml .kmz .osm .pbf"),
    Format("a Feather or Arrow file", _PANDAS.format("read_feather"), ".feather", (b"ARROW1",)),
    Format("an ORC file", _PANDAS.format("read_orc"), ".orc"),
    Format("an SQLite database", "export a table with sqlite3 -csv", "", (b"SQLite format 3",)),
    Format("a Stata file", _PANDAS.format("read_stata"), ".dta", (b"<stata_dta>",)),
    Format("an SPSS file", _PANDAS.format("read_spss"), ".sav", (b"$FL2",)),
    Format("a SAS file", _PANDAS.format("read_sas"), ".sas7bdat .xpt"),
    Format("an R data file", "load it in R and use write.csv", ".rds .rda .rdata", (b"RDX3\n",)),
    Format("a MATLAB file", "load it in MATLAB and use writematrix", ".mat", (b"MATLAB 5.0",)),
    Format("an HDF5 or NetCDF file", _NETCDF, ".omx", (b"\x89HDF", b"CDF\x01", b"CDF\x02")),
    Format("a NumPy file", _NUMPY, ".npz", (b"\x93NUMPY",)),
    Format("a pickle", f"if you trust it, {_NUMPY}", ".pkl .pickle", (b"\x80\x04\x95",)),
    Format("a saved wscjax record", "open it in Python with wscjax.load", ".wsc"),
    Format("a tar archive", "unpack it with tar -xf", ".tar .tgz"),
    Format("a 7z or RAR archive", "unpack it with 7z x", "", (b"7z\xbc\xaf", b"Rar!\x1a")),
    Format("a Zstandard archive", "unpack it with unzstd", "", (b"\x28\xb5\x2f\xfd",)),
    Format("a kind of mesh", "export it from Blender as OBJ or PLY", ".gltf .glb .fbx .dae .3mf"),
    Format("a kind of mesh", "use meshio convert to make it .vtu", ".mesh .xdmf .inp .exo .cgns"),
    Format("a kind of VTK file", "save it from ParaView as one .vtu", _OTHER_VTK),
    Format("an XML file", _PANDAS.format("read_xml"), "", (b"<?xml",)),
)


_SOLVE = "which is not read; solve it with"
_RECIPE = "as docs/currents.md shows"
# The files of network solvers are plain text under all sorts of names, so their content tells.
_MODELS = {
    rb"^[ \t]*(?:function\s+\S*mpc|mpc\.(?:bus|branch|baseMVA)\s*=)": (
        f"a MATPOWER case, {_SOLVE} MATPOWER or PYPOWER, and save the branches' flows, {_RECIPE}"
    ),
    rb"^[ \t]*\[(?:JUNCTIONS|PIPES|RESERVOIRS|CONDUITS|TITLE)\]\s*$": (
        f"an EPANET or SWMM model, {_SOLVE} WNTR or SWMM, and save the links' flows, {_RECIPE}"
    ),
    rb'"_class":\s*"pandapowerNet"': (
        f"a pandapower net, {_SOLVE} pandapower, and save its res_line, {_RECIPE}"
    ),
    rb"END OF BUS DATA|/ *PSS(?:/|\(R\))E": (
        f"a PSS/E case, {_SOLVE} PSS/E, or MATPOWER after psse2mpc, and save the flows as CSV"
    ),
    rb"^BUS DATA FOLLOWS": (
        f"a case in IEEE common format, {_SOLVE} MATPOWER after cdf2mpc, and save the flows as CSV"
    ),
    rb'^[ \t]*new\s+(?:object=)?"?(?:circuit|line)\.\w': (
        f"an OpenDSS script, {_SOLVE} OpenDSS, and save the lines' flows and ends as CSV"
    ),
}


def refuse_known(name: str, data: bytes) -> None:
    """Refuse a file whose first bytes are those of a format that is not read.

    Its suffix counts only if it is not plain text of rows, which any name may hold.
    """
    suffix, head = os.path.splitext(name)[1].lower(), data[:2000]
    structured = b"\0" in head or head.lstrip()[:1] in (b"<", b"{", b"*") or b"{" in head[:200]
    by_name = structured or suffix in (".mesh", ".fbx", ".pkl", ".pickle")
    start = data[:20_000].removeprefix(b"\xef\xbb\xbf")
    for form, advice in _MODELS.items():
        if re.search(form, start, re.M | re.I):
            raise ValueError(f"{name} is {advice}")
    for known in _FORMATS:
        if (by_name and suffix in known.suffixes.split()) or data.startswith(known.signatures):
            raise ValueError(f"{name} is {known.kind} that is not read; {known.remedy}")
