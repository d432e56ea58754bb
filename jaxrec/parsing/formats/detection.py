"""Choosing the reader: by what the user said, else by the file's content, else by its suffix."""

import dataclasses
import re
from collections.abc import Callable

from jaxrec.parsing.formats.archive import EDGES, NODES, PROPERTIES, declared_direction, members
from jaxrec.parsing.formats.arrays import read_matlab, read_numpy
from jaxrec.parsing.formats.dl import read_dl
from jaxrec.parsing.formats.edge_data import refuse_unused
from jaxrec.parsing.formats.gml import read_gml
from jaxrec.parsing.formats.matrix_market import read_matrix_market
from jaxrec.parsing.formats.metis import is_metis, read_metis
from jaxrec.parsing.formats.node_link import read_node_link
from jaxrec.parsing.formats.pajek import read_pajek
from jaxrec.parsing.formats.tabular import read_table
from jaxrec.parsing.formats.tgf import is_tgf, read_tgf
from jaxrec.parsing.formats.xml_graphs import read_gexf, read_graphml
from jaxrec.parsing.graph import Graph
from jaxrec.parsing.node_table import join_node_table
from jaxrec.parsing.source import Source
from jaxrec.parsing.tables.frames import frame_in
from jaxrec.parsing.tables.workbook import is_workbook

_READERS: dict[str, Callable[[Source], Graph]] = {
    "gml": read_gml,
    "graphml": read_graphml,
    "gexf": read_gexf,
    "pajek": read_pajek,
    "dl": read_dl,
    "node-link": read_node_link,
    "metis": read_metis,
    "tgf": read_tgf,
    "matrix-market": read_matrix_market,
    "matlab": read_matlab,
    "numpy": read_numpy,
}
_MAGIC = {b"MATLAB ": "matlab", b"PK\x03\x04": "numpy", b"\x93NUMPY": "numpy"}
_OPENINGS = {
    "matrix-market": r"\A\s*%+\s*MatrixMarket",
    "graphml": r"\A\s*<(?s:.*?)\bgraphml[\s>]",
    "gexf": r"\A\s*<(?s:.*?)\bgexf[\s>]",
    "pajek": r"^[ \t]*\*(?:vertices|network)\b",
    "dl": r"\A\s*dl\b(?=[\s,:]+(?:n[rcm]?|format|labels|diagonal|row|col|column)\b(?s:.*?)(?:=|\bdata\s*:))",
    "node-link": r'\A\s*\{\s*"',
    "gml": r"(?:^|\s)graph\s*\[",
}
_SUFFIXES = {".gml": "gml", ".graphml": "graphml", ".gexf": "gexf", ".paj": "pajek", ".mtx": "matrix-market"}
_SUFFIXES |= {
    ".mat": "matlab",
    ".npz": "numpy",
    ".npy": "numpy",
    ".dl": "dl",
    ".tgf": "tgf",
    ".metis": "metis",
}
_SUFFIXES |= {".json": "node-link"}
# Some of these would pass for edge lists, and be misread.
_UNREAD = (".dot", ".gv", ".gdf", ".lgl", ".ods", ".rdata", ".rds", ".xls", ".gt", ".zst", ".feather")
_PICKLES = (".pkl", ".pickle", ".gpickle", ".pt")
_REMEDY = "Export the network as an edge list or GraphML, or load it yourself and pass it to jaxrec.Network."


def read_graph(source: Source) -> tuple[str, Graph]:
    """The file's format, and its graph."""
    files = members(source)
    name, graph = _read_file(files.get(EDGES, source))
    if NODES in files:
        inner = files[NODES]
        inner.keys = inner.keys.model_copy(update={"id": None, "sheet": None, "header": None})
        graph = join_node_table(graph, inner)
    directed = declared_direction(files.get(PROPERTIES))
    return name, graph if directed is None else dataclasses.replace(graph, directed=directed)


def _read_file(source: Source) -> tuple[str, Graph]:
    name = source.keys.format or _format_of(source)
    if name not in _READERS:
        return read_table(source)
    refuse_unused(source, "columns", "no columns")
    if name in ("matrix-market", "matlab", "numpy", "metis"):
        refuse_unused(source, "weight", "no named weights")
        refuse_unused(source, "relation", "no relations")
    if name in ("matrix-market", "metis", "tgf", "node-link"):
        refuse_unused(source, "variable", "only one network")
    return name, _READERS[name](source)


def _format_of(source: Source) -> str | None:
    if source.suffix in _PICKLES or source.data.startswith((b"\x80\x04\x95", b"\x80\x05\x95")):
        raise source.error(f"this is a pickle, which could run code, so it is not opened. {_REMEDY}")
    if is_workbook(source) or frame_in(source) is not None:
        return None
    if source.suffix in _UNREAD:
        raise source.error(f"jaxrec does not read {source.suffix} files. {_REMEDY}")
    if source.data[257:262] == b"ustar":
        raise source.error("this is a tar archive. Unpack it, and name the network's file.")
    for magic, name in _MAGIC.items():
        if source.data.startswith(magic):
            return name
    if _SUFFIXES.get(source.suffix) in ("matlab", "numpy") and b"\0" in source.data:
        return _SUFFIXES[source.suffix]
    opening = source.text[:5000]
    if re.search(r"^# (Created by Octave|type: .*matrix)", opening, re.MULTILINE):
        raise source.error("this is Octave's text format. Save it again with: save -v7 network.mat")
    for name, pattern in _OPENINGS.items():
        if re.search(pattern, opening, re.IGNORECASE | re.MULTILINE):
            return name
    if re.match(r"\s*(<[?!]|<html|version https://git-lfs|[\[{]\s*[\[{\"])", opening, re.IGNORECASE):
        raise source.error(
            f"this is a web page, JSON or a placeholder, not a network. Check the download. {_REMEDY}"
        )
    if source.suffix in _SUFFIXES and source.suffix != ".mat":
        return _SUFFIXES[source.suffix]
    if source.keys.columns or source.keys.header is not None or source.suffix == ".adjlist":
        return None
    return "tgf" if is_tgf(source) else "metis" if is_metis(source) else None
