"""The formats that are not tables, and the limits on what a file may ask for."""

import gzip
import io
import pickle

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from jaxrec import InputError, TooLargeError
from jaxrec.parsing import limits
from tests.support import adjacency

MIXED = [[0, 2, 0], [0, 0, 5], [0, 5, 0]]
GRAPHML = """<?xml version="1.0" encoding="ISO-8859-1"?><graphml><key id="w" for="edge" attr.name="Weight">
<default>5</default></key><key id="p" for="node" attr.name="party"><default>none yet</default></key>
<graph edgedefault="undirected"><node id="a"><data key="p">Grüne</data></node><node id="b"/><node id="c"/>
<edge source="a" target="b" directed="true"><data key="w">2</data></edge><edge source="b" target="c"/>
</graph></graphml>"""
GEXF = """<gexf><graph defaultedgetype="directed"><attributes class="node"><attribute id="0" title="party">
<default>none yet</default></attribute></attributes><nodes><node id="a"><attvalues>
<attvalue for="0" value="Grüne"/></attvalues><nodes><node id="b"/></nodes></node><node id="c"/></nodes><edges>
<edge source="a" target="b" weight="2"/><edge source="b" target="c" type="mutual" weight="5"/>
</edges></graph></gexf>"""


def saved(save, *arguments, **options):
    stream = io.BytesIO()
    save(stream, *arguments, **options)
    return stream.getvalue()


@pytest.mark.parametrize("content", [GRAPHML.encode("latin-1"), GEXF], ids=["graphml", "gexf"])
def test_xml_has_defaults_and_mixed_edges(read, content):
    network, _ = read(content)
    np.testing.assert_array_equal(adjacency(network), MIXED)
    assert network.roster.attributes["party"] == ("Grüne", "none yet", "none yet")


@pytest.mark.parametrize(
    "ties",
    [
        "*Arcs\n1 2 2 c Blue\n*Edges\n2 3 5",
        "*Matrix\n0 2 0\n0 0 5.0\n0 5 0",
        '*arcs :2 "kept"\n1 2 2\n*Arcslist :1 "other"\n1 2 3\n*Edges :2\n2 3 5',
    ],
)
def test_pajek_sections(read, ties):
    text = (
        f'*Network x\n*Vertices 3\n1 "A a" 0.1 0.2\n3 C\n2 "B"\n{ties}\n*Vector age\n*Vertices 3\n1\n2.5\n3'
    )
    network, _ = read(text, relation="kept" if "kept" in ties else None)
    np.testing.assert_array_equal(adjacency(network), MIXED)
    assert network.agents == ("A a", "B", "C")
    assert network.roster.attributes["age"] == (1, 2.5, 3)


def test_gml_has_exponents_accents_and_newmans_values(read):
    nodes = 'node [ id 0 label "Zoë [&amp;] &#233;" graphics [ x 1 ] ] node [ id 1 label "b" ]'
    network, notes = read(f"graph [ directed 1 {nodes} edge [ source 0 target 1 value 1e-05 ] ]")
    assert network.agents == ("Zoë [&] é", "b") and "took 'value'" in notes
    np.testing.assert_array_equal(adjacency(network), [[0, 1e-5], [0, 0]])


def test_matlab_structs_give_the_matrix_and_the_agents_data(read):
    content = {"study": {"ties": scipy.sparse.csc_array(MIXED), "views": [[1, 2], [3, 4], [5, 6]]}}
    content |= {"names": np.array(["a", "b", "c"], object), "other": np.eye(4)}
    data = saved(scipy.io.savemat, content, do_compression=True)
    with pytest.raises(InputError, match=r"'study\.ties' \(3 agents\), 'other'.*network\.variable"):
        read(data)
    network, _ = read(data, variable="ties")
    np.testing.assert_array_equal(adjacency(network), MIXED)
    assert network.roster.attributes == {"views_1": (1, 3, 5), "views_2": (2, 4, 6), "names": ("a", "b", "c")}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("graph [\nnode [ id 0 ]\nedge [ source 0 target 1 ] ]", "line 3.*node 1, which is not declared"),
        ("graph [\nnode [ id 0 ]\nnode [ id 0 ] ]", "line 3.*also on line 2"),
        ("graph [\nnode [ id 0 ", "line 2.*never closed"),
        (GEXF[:-30], "line 4.*not well-formed"),
        ("*Vertices 2\n*Edges\n0 1", "line 3.*no vertex 0"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 2\n1 2 1\n%\n1 3 1", "line 5.*from 1 to 2"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 2 0,5", "line 3.*not an entry"),
        ("%%MatrixMarket matrix coordinate real symmetric\n2 2 1\n2 1 -1", r"line 3.*negative \(1 in"),
        (b"MATLAB 7.3 MAT-file", "-v7"),
        (saved(scipy.io.savemat, {"a": np.eye(9)})[:200], "not a sound MATLAB"),
        (saved(np.savez, edges=np.ones((5, 2))), "no square matrix.*5 × 2"),
        (saved(np.savez, format="csr", shape=(2, 2), data=[1], indices=[9], indptr=[0, 1, 1]), "not a sound"),
    ],
)
def test_faults_are_named(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_executed_or_unpickled(read, tmp_path):
    mark = tmp_path / "mark"
    trap = np.array([[Touch(mark)] * 2] * 2)
    contents = pickle.dumps(Touch(mark)), saved(np.save, trap), saved(np.savez, a=trap)
    for content in (*contents, f"0 1 {{'weight': open({str(mark)!r}, 'w')}}"):
        with pytest.raises(InputError):
            read(content)
    assert not mark.exists()


def test_xml_entities_are_refused(read):
    with pytest.raises(InputError, match="entity 'a'"):
        read('<!DOCTYPE graphml [<!ENTITY a "aaaa">]><graphml><graph><node id="&a;"/></graph></graphml>')


@pytest.mark.parametrize(
    "content",
    [
        "*Vertices 99999999999",
        "%%MatrixMarket matrix coordinate pattern general\n99999999999 99999999999 1\n1 2",
        "% sym unweighted\n% 1 99999999999 99999999999\n1 2",
        saved(scipy.sparse.save_npz, scipy.sparse.coo_array((10**11, 10**11))),
        gzip.compress(b"1 2\n" * 10_000),
        saved(np.savez_compressed, a=np.zeros((100, 100))),
        saved(scipy.io.savemat, {"a": np.zeros((100, 100))}, do_compression=True),
    ],
    ids=["pajek", "matrix-market", "konect", "sparse", "gzip", "npz", "matlab"],
)
def test_small_files_that_ask_for_too_much_are_refused(read, monkeypatch, content):
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    assert len(content) < 10_000
    with pytest.raises(TooLargeError, match="limit"):
        read(content)
