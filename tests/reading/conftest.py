from pathlib import Path

import pytest

from jaxrec.parsing.network_keys import NetworkKeys
from jaxrec.reading.networks import read_files


@pytest.fixture
def read(tmp_path):
    """Reads texts or bytes as files, and gives the network and its notes."""

    def read(edges, nodes=None, name="edges.txt", opinions=None, **keys):
        files = {"edges": (name, edges), "nodes": ("nodes.csv", nodes), "opinions": ("long.txt", opinions)}
        for key, (file, content) in files.items():
            keys[key] = content
            if isinstance(content, str | bytes):
                (tmp_path / file).write_bytes(content.encode() if isinstance(content, str) else content)
                keys[key] = str(tmp_path / file)
        reading = read_files(NetworkKeys(**keys), Path())
        return reading.network(), " ".join(reading.notes)

    return read
