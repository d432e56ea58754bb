"""Edge lists and adjacency tables, as people save them."""

import bz2
import gzip
import io
import re

import networkx as nx
import numpy as np
import openpyxl
import pytest

from jaxrec import InputError
from tests.support import adjacency

PATH = [[0, 0.25, 0], [0, 0, 1], [0, 0, 0]]


def workbook(**sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


@pytest.mark.parametrize(
    "text",
    [
        "0 1 0.25\n1 2 1",
        "# a comment\n\n 0   1 0.25 \r1 2 1 # another\r",
        "0\t1\t0.25\n1\t2\t1\n",
        "0\t\t1\t0.25\n1 2\t1\n",
        "0 1 0,25\n1 2 1",
        "0|1|25%\n1|2|100%",
        "0 1 {'weight': np.float64(0.25)}\n1 2 {}",
        "0,1,{'kind': 'a, b', 'weight': 0.25}\n1,2,{'kind': \"it's\"}",
        "0,1,0.25\n,,\n1,2,1,,\n\x1a",
        '"ego","alter","tie"\n"0" , "1", "0,25"\n1,2,1',
        "left,right,strength\n0,1,0.25\n1,2,1",
        "\ufeffWeight ;TARGET; Source\r\n0,25;1;0\r\n1;2;1\r\n",
        "sep=;\nfrom;to;weight\n0;1;0,25\n1;2;1",
        "Ties, as of March\n\nsource,target,weight\n0,1,0.25\nsource,target,weight\n1,2,1",
        "Our ties;;\n0;1;0.25\n1;2;1",
        "The ties of our class\n0 1 0.25\n1 2 1",
        ",u,v,w\n0,0,1,0.25\n1,1,2,1",
        "#,source,target,weight\n1,0,1,0.25\n2,1,2,1",
        '"from" "to" "weight"\n"1" 0 1 0.25\n"2" 1 2 1',
        ",,from_id,to_id,count\n,,0,1,0.25\n,,1,2,1",
        "0.0e+00 1.0e+00 2.5e-01\n1.0e+00 2.0e+00 1.0e+00",
        "0 1 0.25 1407470400\n1 2 +1 1407470401",
        ",0,1,2\n0,0,0.25,0\n1,0,0,1\n2,0,0,0",
        "id;2;0;1\n0;;;0,25\n1;1;;\n2;;;",
        "0 0.25 0\n0 0 1\n0 0 0",
        "0 1 2\n0 0 0.25 0\n1 0 0 1\n2 0 0 0",
        '"V1" "V2" "w"\n"1" 0 1 0.25\n"2" 1 2 1',
        "0,1,0.25 # weak\n1,2,1",
        *("0 1 0.25\n1 2 1".encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        gzip.compress(b"0 1 0.25\n1 2 1"),
        bz2.compress(b"0 1 0.25\n1 2 1"),
        workbook(
            Notes=[["x"]], Edges=[["Ties"], [], ["Source", "Target", "Weight"], [0.0, 1, 0.25], [1, 2, 1]]
        ),
    ],
)
def test_spellings_of_one_network_agree(read, text):
    network, _ = read(text, directed=True)
    assert network.agents == (0, 1, 2)
    np.testing.assert_array_equal(adjacency(network), PATH)


@pytest.mark.parametrize(
    ("text", "ids"),
    [
        ("10 9\n9 -1", (-1, 9, 10)),
        ("10 09\n09 1.5", ("1.5", "09", "10")),
        ('"Ann Lee" Bo\nBo Cy', ("Ann Lee", "Bo", "Cy")),
        ("Ann Lee\tBo Li\nBo Li\tCy Wu", ("Ann Lee", "Bo Li", "Cy Wu")),
        ('"Lee, Ann",Bo\nBo,Cy', ("Lee, Ann", "Bo", "Cy")),
        ("(0, 0) (0, 1) {}\n(0, 1) (1, 1) {}", ("(0, 0)", "(0, 1)", "(1, 1)")),
        ("0,1,2\na,b,0.5\nb,c,0.7\nc,d,1\nd,a,1", ("a", "b", "c", "d")),
        (",Ann.Lee,Bo.Ng,Cy.X\nAnn Lee,0,1,0\nBo Ng,0,0,1\nCy X,0,0,0", ("Ann Lee", "Bo Ng", "Cy X")),
        ("hub leaf\n1 leaf\nhub 2", ("hub", "leaf", "1", "2")),
        ("user1,user2\nuser2,user3", ("user1", "user2", "user3")),
        ("1,ann,bo\n2,bo,cy", ("ann", "bo", "cy")),
        ("source,target\n#a,#b\n#b,c", ("#a", "#b", "c")),
        ("Zoë Bo\nZoe\u0308 Cy", ("Zoë", "Bo", "Cy")),
        ("Zoë Müller".encode("cp1252"), ("Zoë", "Müller")),
        ("% bip unweighted\n1 1\n2 1", ("left 1", "right 1", "left 2")),
        ("% sym unweighted\n% 1 3 3\n1 2", (1, 2, 3)),
    ],
)
def test_ids_stay_as_typed(read, text, ids):
    assert read(text)[0].agents == ids


@pytest.mark.parametrize(
    ("text", "keys", "expected"),
    [
        ("% asym posweighted\n1 2 3", {}, [[0, 3], [0, 0]]),
        ("% sym posweighted\n1 2 3\n2 1 2", {}, [[0, 3], [3, 0]]),
        ("# Directed graph: votes\n# FromNodeId\tToNodeId\n1\t2", {}, [[0, 1], [0, 0]]),
        ("Source,Target,Type,Id,Weight\n1,2,Directed,0,3", {}, [[0, 3], [0, 0]]),
        ("Source,Target,Type\n1,2,Directed\n2,3,Undirected", {}, [[0, 1, 0], [0, 0, 1], [0, 1, 0]]),
        ("1 2 3", {"directed": True, "arrow": "influences"}, [[0, 0], [3, 0]]),
        ("1 2 1407470400", {}, [[0, 1], [1, 0]]),
        ("1 2 3 4", {"weight": 4}, [[0, 4], [4, 0]]),
        ("1 2 3\n1 3 0", {"weight": False}, [[0, 1, 1], [1, 0, 0], [1, 0, 0]]),
        ("from,to,calls,Texts\n1,2,3,4", {"weight": "texts"}, [[0, 4], [4, 0]]),
        ("1 2 {'calls': 3}", {"weight": "calls"}, [[0, 3], [3, 0]]),
        ("from,to,layer\n1,2,work\n2,3,play", {"relation": "work"}, [[0, 1, 0], [1, 0, 0], [0, 0, 0]]),
        ("1 2 1\n2 1 3\n1 2 2", {"directed": False}, [[0, 3], [3, 0]]),
        ("1 2 1\n2 1 3\n1 2 2", {"repeats": "sum"}, [[0, 3], [3, 0]]),
        ("1 2 −1\n2 1 3", {"negative": "drop", "directed": True}, [[0, 0], [3, 0]]),
        ("1;2;1,234", {"decimal": "point"}, [[0, 1234], [1234, 0]]),
        ("1;2;1.234\n2;1;0,5", {}, [[0, 1234], [0.5, 0]]),
        ("a,b\n0,1\n1,0", {"format": "adjacency", "directed": True}, [[0, 1], [1, 0]]),
        (
            "A,B,C,,Total\n0,1,0,a,1\n0,0,2,b,2\n0,0,0,c,0\n0,1,2,Total,3",
            {},
            [[0, 1, 0], [0, 0, 2], [0, 0, 0]],
        ),
        (",a,b\na,False,True\nb,FALSE,FALSE", {}, [[0, 1], [0, 0]]),
        ("0.7 0.3\n0.4 0.6", {}, [[0, 0.3], [0.4, 0]]),
        ("1,2,3\n2,1,-1", {"weight": False, "negative": "drop", "directed": True}, [[0, 1], [0, 0]]),
        ("source,target,created\n1,2,1600000000", {}, [[0, 1], [1, 0]]),
        ("# directed: false\n1 2", {}, [[0, 1], [1, 0]]),
        (workbook(A=[["from", "to", "w"], [1, 2, 1.125], [2, 1, "0,5"]]), {}, [[0, 1.125], [0.5, 0]]),
        ("one,other\nann,bo", {"header": True}, [[0, 1], [1, 0]]),
        ("Иван Пётр".encode("cp1251"), {"encoding": "cp1251"}, [[0, 1], [1, 0]]),
    ],
)
def test_declarations_and_choices_are_honoured(read, text, keys, expected):
    np.testing.assert_array_equal(adjacency(read(text, **keys)[0]), expected)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("a b\na a", "self-loops.*read as undirected"),
        ("Zoë b".encode("cp1252"), "Windows-1252.*'Zoë'"),
        ("ann bo\nAnn bo", "differ only in case"),
        ("#metoo ann\nbo ann", "comments that look like rows"),
        ("one other\nann bo", "first row as an edge"),
        ("from,to,calls,texts\n1,2,3,4", "did not use the edges' 'calls', 'texts'"),
        ("% sym unweighted\n% 5 2 2\n1 2", "cut short"),
    ],
)
def test_guesses_are_announced(read, text, note):
    assert re.search(note, read(text)[1])


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("", {}, "no rows"),
        ("source,target\n", {}, "no edges"),
        ("1\n2", {}, "two ids"),
        ("# c\n1 2\n1 3 4", {}, "line 3: found 3 fields"),
        ("1,2\n3,", {}, "line 2: an id is blank"),
        ('1,2\n"3,4\n5",6', {}, "line 2.*quotation"),
        ("1 2 1\n2 3 heavy", {}, "line 2: 'heavy' is not a number"),
        ("1 2 {'weight': len('ab')}", {}, "not a weight"),
        ("1 2 inf", {}, "not finite"),
        ("1;2;1,234", {}, "line 1.*decimals or thousands.*network.decimal"),
        ("a b\nИван b".encode("cp1251"), {}, "line 2.*network.encoding"),
        ("0 1 0 1 1\n1 0 1 0 0\n0 1 0 1 0", {}, "3 rows and 5 columns"),
        (",a,b,c,d\na,0,1,0,0\nb,1,0,0,0\nc,0,0,0,1\nx,0,0,1,0", {}, "line 5: the row 'x' has no column"),
        (",a,b,c\na,0,#REF!,0\nb,1,0,0\nc,0,0,0", {}, "line 2: '#REF!' is not a number"),
        (",a,b,c,note\na,0,1,0,x\nb,1,0,0,y\nc,0,0,0,z", {}, "4 rows and 5 columns"),
        ("Ann Bo\nBo Cy 2\nCy Di 3\nDi Ann 1", {}, "line 2: found 3 fields"),
        ("Ann Bo\nCy Di 2\nDi Ed 1", {}, "line 2: found 3 fields"),
        ("a b 2\nc d\nd e\ne f", {}, "line 2: found 2 fields"),
        ("Ann,Bo,NA\nBo,Cy,2\nCy,Di,3", {}, "line 1: 'NA' is not a number"),
        ("0,1,2,3\n1,0,1,0\n2,1,0,1\n3,0,1,0", {}, "network.header"),
        (",E1,E2\nAnn,1,0\nBo,1,1\nCy,0,1", {}, "not square"),
        ("# Created by Octave\n# rows: 5\n2 1 1", {}, "-v7"),
        ("target,weight\nann,1\nbo,2", {}, "both ends"),
        ("1,1,2\n2,2,3\n3,3,4\n4,4,1\n5,1,3", {}, "could number the rows"),
        ("from,to,calls\n1,2,3", {"weight": "texts"}, "'texts'.*'calls'"),
        ("1 2", {"relation": "work"}, "network.relation"),
        ("<!DOCTYPE html><html>Not found</html>", {}, "web page"),
        (gzip.compress(b"1 2\n" * 100)[:-10], {}, "cannot be unpacked"),
        (workbook(A=[[1, 2]], B=[[3, 4]]), {}, "'A', 'B'.*network.variable"),
    ],
)
def test_faults_are_named(read, text, keys, message):
    with pytest.raises(InputError, match=rf"edges\.txt.*{message}"):
        read(text, **keys)


@pytest.mark.parametrize("header", ["", "# Directed\n", "weight,target,source\n"])
def test_long_lists_of_numbers_are_read_like_any_other(read, header):
    graph = nx.gnm_random_graph(400, 4000, seed=1, directed=True)
    expected = nx.to_numpy_array(graph) * np.random.default_rng(1).lognormal(0, 8, (400, 400))
    rows = [(a, b, repr(float(expected[a, b])))[:: -1 if "weight" in header else 1] for a, b in graph.edges]
    text = header + "".join("{},{},{}\n".format(*row) for row in rows)
    for ending in ("", "# the end"):
        np.testing.assert_array_equal(adjacency(read(text + ending)[0]), expected)
    with pytest.raises(InputError, match=f"line {4001 + bool(header)}.*negative"):
        read(text + ("-1,2,3" if "weight" in header else "3,2,-1"))
