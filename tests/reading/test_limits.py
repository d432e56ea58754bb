"""Damaged and oversized files get an `InputError` under a cap of 4 GB, and never a signal."""

import gzip
import io
import struct
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse

from jaxrec import InputError, TooLargeError
from tests.support import adjacency


def saved(save, *arguments, **options):
    save(stream := io.BytesIO(), *arguments, **options)
    return stream.getvalue()


def nested_cells(depth):
    """A .mat file of one cell within another, down to an empty matrix."""
    opening = struct.pack("<IIIIIIIIII", 6, 8, 1, 0, 5, 8, 1, 1, 0x10001, ord("c"))
    levels = [struct.pack("<II", 14, 48 * level) + opening for level in range(depth, 0, -1)]
    return saved(scipy.io.savemat, {})[:128] + b"".join(levels) + struct.pack("<II", 14, 0)


def test_mat_files_that_kill_scipys_reader(read):
    sound = saved(scipy.io.savemat, {"a": np.eye(3)})
    huge = bytearray(nested_cells(1))
    huge[160:168] = struct.pack("<II", 40_000, 40_000)
    for content in (
        sound[:176] + b"\xff" + sound[177:],
        sound[:176] + b"\x0e" + sound[177:],
        nested_cells(100_000),
        bytes(huge),
    ):
        with pytest.raises(InputError, match="not a sound MATLAB"):
            read(content)


def test_rare_attributes_on_many_agents(read):
    names = " ".join(f"k{number} v" for number in range(200))
    with pytest.raises(TooLargeError, match="spread"):
        read(f'*Vertices 500000\n1 "a" 0 0 0 {names}\n*Edges\n1 2')


def test_a_formatted_last_row_is_no_data(read):
    book = openpyxl.Workbook()
    for row in (["from", "to"], [1, 2], [2, 3]):
        book.active.append(row)
    book.active.cell(1_048_576, 1).font = openpyxl.styles.Font(bold=True)
    assert read(saved(book.save))[0].agents == (1, 2, 3)


def test_entries_that_scipy_would_sum_are_summed(read):
    twice = scipy.sparse.coo_array(([2.0, 3.0], ([0, 0], [1, 1])), (2, 2))
    assert adjacency(read(saved(scipy.sparse.save_npz, twice))[0]).tolist() == [[0, 5], [0, 0]]


def packed(piece, megabytes, opening=b""):
    """Members of a gzip file follow one another, so one can be repeated."""
    return gzip.compress(opening) + gzip.compress(piece * (10**6 // len(piece))) * megabytes


def zipped(name, content):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)
    return stream.getvalue()


@pytest.mark.skipif(sys.platform != "linux", reason="sets a limit on memory")
@pytest.mark.slow
def test_oversized_files_under_a_cap(tmp_path):
    files = {
        "numbers.txt.gz": packed(b"1 2\n", 200),
        "huge.txt.gz": packed(b"1 2\n", 990),
        "names.csv.gz": packed(b"a,b\n", 60),
        "wide.csv.gz": packed(b"a,", 100),
        "deep.graphml": b"<graphml>" + b"<graph>" * 10**5,
        "many.gexf.gz": packed(b"<a/>", 100, b"<gexf>"),
        "deep.gml": b"graph [ " * 10**5,
        "deep.json": b'{"nodes": ' + b"[" * 10**5,
        "many.json.gz": packed(b"{},", 100, b'{"nodes": ['),
        "agents.net": b"*Vertices 9999999\n",
        "agents.dl": b"dl n=9999999 format=edgelist1\ndata:\n1 2",
        "short.dl": b"dl n=999999\ndata:\n1 2",
        "agents.mtx": b"%%MatrixMarket matrix coordinate pattern general\n9999999 9999999 1\n1 2",
        "dense.npz": saved(np.savez_compressed, a=np.ones((7000, 7000), bool)),
        "names.zip": zipped("edges.csv", b"a,b\n" * 10**7),
    }
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    script = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)
from jaxrec.cli.main import main
print([main(["inspect", name]) for name in sys.argv[1:]])
"""
    done = subprocess.run(
        [sys.executable, "-c", script, *files], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout.strip() == str([2] * len(files)), done.stderr
    assert "ran into" not in done.stderr  # each was refused before memory ran out
