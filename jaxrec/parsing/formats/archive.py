"""Zip archives: one network file, or Netzschleuder's tables of edges, nodes and properties."""

import io
import re
import zipfile
from pathlib import PurePosixPath

from jaxrec.parsing.formats.edge_data import listed
from jaxrec.parsing.limits import check_archive
from jaxrec.parsing.source import Source
from jaxrec.parsing.tables.workbook import is_workbook

EDGES, NODES, PROPERTIES = "edges.csv", "nodes.csv", "gprops.csv"
_DIRECTED = re.compile(r"^(?:is_)?directed, ?(true|false|[01])", re.IGNORECASE | re.MULTILINE)


def members(source: Source) -> dict[str, Source]:
    """Its files, with the network's under `EDGES`. Empty if it is no archive, or one of arrays or sheets."""
    if not source.data.startswith(b"PK\x03\x04") or is_workbook(source):
        return {}
    with source.parsed_by_library("zip archive"):
        check_archive(archive := zipfile.ZipFile(io.BytesIO(source.data)), source.path)
        names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX/)", name)]
        if all(name.endswith(".npy") for name in names):
            return {}
        by_role = {PurePosixPath(name).name.lower(): name for name in names}
        data = [
            name for name in names if not PurePosixPath(name).name.lower().startswith(("readme", "licen"))
        ]
        if len(data) == 1:
            by_role = {EDGES: data[0]}
        elif len(by_role) < len(names) or EDGES not in by_role:
            raise source.error(f"this is an archive of {listed(names)}. Unpack it, and name one file.")
        used = {role: name for role, name in by_role.items() if role in (EDGES, NODES, PROPERTIES)}
        if unused := [name for name in data if name not in used.values()]:
            source.note(f"did not use its {listed(unused)}.")
        return {role: source.member(name.lstrip("/"), archive.read(name)) for role, name in used.items()}


def declared_direction(properties: Source | None) -> bool | None:
    found = properties and _DIRECTED.search(properties.data.decode(errors="replace"))
    return found[1].lower() in ("true", "1") if found else None
