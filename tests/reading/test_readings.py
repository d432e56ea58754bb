"""Tables whose first two columns are not the ends, and other readings. A slash is a line break."""

import io
import re

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from jaxrec import InputError
from tests.support import adjacency

MATRIX = "0,1,0,0,1 / 0,0,1,0,0 / 1,0,0,1,0 / 0,0,0,0,1 / 0,1,0,0,0"
RING = "1>2 1>3 2>3 2>4 3>4 3>5 4>5 4>1 5>1 5>2"
TREES = "oak>elm oak>ash elm>oak elm>fir ash>fir ash>yew fir>oak fir>elm yew>oak yew>ash"
RELATIONS = "ego,alter,likes,asks / 1,2,1,0 / 1,3,0,0 / 2,1,0,1 / 2,3,0,0 / 3,1,0,0 / 3,2,1,1"
CYCLE = "1 2 3 / 2 3 4 / 3 4 5 / 4 5 1 / 5 1 2"


@pytest.fixture
def read(read):
    return lambda text, *nodes, **keys: read(*(part.replace(" / ", "\n") for part in (text, *nodes)), **keys)


def assert_ties(network, expected):
    """`a>b` is one way and `a-b` both, with `:2` for a weight. A lone name is an isolated agent."""
    ties, agents = {}, set()
    for word in expected.split():
        ends, _, weight = word.partition(":")
        a, *b = re.split("[>-]", ends)
        agents |= {a, *b}
        ties |= dict.fromkeys([(a, *b), (*b, a)][: len(b) + ("-" in ends)], float(weight or 1))
    ids, matrix = list(map(str, network.agents)), adjacency(network)
    assert set(ids) == agents
    assert {(ids[a], ids[b]): matrix[a, b] for a, b in np.argwhere(matrix)} == ties


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (f"id1,id2,id3,id4,id5 / {MATRIX}", "id1>id2 id1>id5 id2>id3 id3>id1 id3>id4 id4>id5 id5>id2"),
        (f'"V1","V2","V3","V4","V5" / {MATRIX}', "V1>V2 V1>V5 V2>V3 V3>V1 V3>V4 V4>V5 V5>V2"),
        (
            "1500000020 101 102 / 1500000020 101 103 / 1500000040 102 103 / 1500000060 103 104",
            "101-102 101-103 102-103 103-104",
        ),
        ("20 7 8 A B / 20 7 9 A A / 40 9 8 A B / 80 8 7 B A", "7-8 7-9 8-9"),
        ("1999 1 2 / 2000 2 3 / 2000 3 1", "1-2 2-3 3-1"),
        ("1500000021.5,a,b,2 / 1500000020.5,b,c,3", "a-b:2 b-c:3"),
        ("onset,terminus,tail,head / 10,15,1,2 / 13,19,2,3 / 14,17,3,1", "1-2 2-3 3-1"),
        ("t,i,j / 1,1,2 / 2,2,3 / 3,3,1", "1-2 2-3 3-1"),
        ("date,caller,callee / 2020-01-01,oak,elm / 2020-01-02,elm,ash", "oak-elm elm-ash"),
        ("when,who,whom / 1/2/2020,oak,elm / 2/2/2020,elm,ash", "oak-elm elm-ash"),
        ("2020-01-01 09:00,oak,elm / 2020-01-02 10:00,fir,ash", "oak-elm fir-ash"),
        ("0.5 a b / 0.25 b c", "a-b:0.5 b-c:0.25"),
        ("weight,a,b / 2,1,2 / 3,2,3", "1-2:2 2-3:3"),
        ("a b 1999 / b c 2005", "a-b b-c"),
        ("a b friend / b c foe", "a-b b-c"),
        ("# source, target, year, weight / 0,1,1999,2 / 1,2,2005,3", "0-1:2 1-2:3"),
        ("Our ties,,, / # source, target, year, weight / 0,1,1999,2", "0-1:2"),
        (",101,102 / 1500000020,101,103 / 1500000040,102,103", "101-102 101-103 102-103"),
        ("onset,tail,head / #DIV/0!,1,2 / 3,2,3", "1-2 2-3"),
        (
            '"","V1","V2","V3" / "1",1,2,3 / "2",1,3,1 / "3",2,3,2 / "4",3,4,1 / "5",2,4,2',
            "1-2:3 1-3 2-3:2 3-4 2-4:2",
        ),
        ("# source -> target / 1 2 5 / 2 3 4 / 3 1 2 / 4 1 2", "1-2:5 2-3:4 3-1:2 4-1:2"),
        ("# from i to j / 1 2 5 7 / 2 3 4 8", "1-2:5 2-3:4"),
        ("s,t,weight,type / a,b,2,x / b,c,1,y", "a-b:2 b-c"),
        ("v,w / 1,2 / 2,3", "1-2 2-3"),
        ("p,q,from,to / a,b,2000,2005 / b,c,2001,2006 / c,a,2000,2003", "a-b b-c c-a"),
        ("from,to,who,whom / 1,2,a,b / 2,3,b,c / 1,3,a,c", "1-2 2-3 1-3"),
        ("1 2 20040415 / 2 3 20040416", "1-2 2-3"),
        ("source,target,message_id / 1,2,0 / 2,3,1", "1-2 2-3"),
        ("source,target,same_sex,same_class / 1,2,0,0 / 2,3,1,0 / 3,4,0,1", "1-2 2-3 3-4"),
        ("id,q1,q2,q3,friend1,friend2 / 1,1,1,2,2,3 / 2,3,1,3,1,3 / 3,2,2,1,1,", "1>2 1>3 2>1 2>3 3>1"),
        ("wave,id,friend1,friend2 / 1,a,b,c / 1,b,a, / 1,c,, / 2,a,b, / 2,b,c, / 2,c,,", "a>b a>c b>a b>c"),
        (
            '{"nodes": [{"key": 1}, {"key": 2}], '
            '"edges": [{"from": 1, "to": 2, "attributes": {"weight": 3}}]}',
            "1-2:3",
        ),
        ("# made in May / # time u v / 1 2 3 / 2 3 4", "2-3 3-4"),
        ("# src dst rating time / 1 2 5 7 / 2 3 4 8", "1-2:5 2-3:4"),
        ("id,name1,name2 / oak,elm,ash / elm,oak,fir / ash,fir,yew / fir,oak,elm / yew,oak,ash", TREES),
        ("oak elm ash / elm oak fir / ash fir yew / fir oak elm / yew oak ash", TREES),
        ('who,friends / oak,"elm, ash" / elm,oak;fir / ash,fir;yew / fir,oak;elm / yew,oak;ash', TREES),
        ("sex,pupil,friend1,friend2 / f,1,2,3 / m,2,1,NA / f,3,, / m,4,3,1", "1>2 1>3 2>1 4>3 4>1"),
        ("id,node1,node2 / 1,2,3 / 2,3,1 / 3,1,2", "1-2 2-3 3-1"),
        ("1 2 3 4 / 2 3 / 3 / 4 / 5", "1-2 1-3 1-4 2-3 5"),
        ("a: b, c / b: a / c:", "a>b a>c b>a"),
        ('"V1","V2" / "oak","elm" / "elm","ash"', "oak-elm elm-ash"),
        ("3 2 / 1 2 0.5 / 2 3 0.25", "1-2:0.5 2-3:0.25"),
        (f"dl / n=5 / format=nodelist1 / data: / {CYCLE}", RING),
        ("DL N = 3 / labels: / a,b / c / Data: / 0 2 0 0 0 / 5 0 5 0", "a>b:2 b-c:5"),
        ("dl n=3, labels embedded / data: / b a c / a 2 0 0 / b 0 0 5 / c 5 0 0", "a>b:2 b-c:5"),
        ("dl n 3 format=lh diagonal=absent / data: / 2 / 0 5", "1-2:2 2-3:5"),
        ("dl n=3 format = edgelist1 / labels embedded: / data: / Al Bo 2 / bo Cy", "Al>Bo:2 Bo>Cy"),
        ("dl nr=1 nc=2 / row labels: a / col labels: x y / data: / 1 2", "a-x a-y:2"),
        ("% METIS / 4 2 / 2 / 1 3 / 2 /  / ", "1-2 2-3 4"),
        ("3 2 011 / 9 2 4 / 9 1 4 3 5 / 9 2 5", "1-2:4 2-3:5"),
        ("1 Ann / 2 Bo / 3 Cy / 4 Di / # / 1 2 / 2 3", "Ann-Bo Bo-Cy Di"),
        (
            '{"nodes": [{"name": "a"}, {"name": "b"}], "links": [{"source": 0, "target": 1, "value": 2}]}',
            "a-b:2",
        ),
        ("*Vertices 3 1 / *Matrix / 1 2", "1-2 1-3:2"),
        ("%%MatrixMarket matrix coordinate unsigned-integer general / 2 2 1 / 1 2 3", "1>2:3"),
        (
            '<graphml><graph edgedefault="undirected"><node id="a"/><node id="b"><graph '
            'edgedefault="directed">'
            '<node id="c"/><edge source="c" target="a"/></graph></node><edge source="a" target="b"/></graph>'
            "</graphml>",
            "a-b c>a",
        ),
    ],
)
def test_the_one_reading_that_accounts_for_a_table(read, text, expected):
    assert_ties(read(text)[0], expected)


@pytest.mark.parametrize(
    ("text", "answer", "keys", "expected"),
    [
        (RELATIONS, 'network.weight = "likes" or network.weight = "asks"', {"weight": "asks"}, "2>1 3>2"),
        ("a,b,c,ok / 1,2,x,yes / 1,3,x,no / 2,3,x,yes", 'network.weight = "ok"', {"weight": "ok"}, "1-2 2-3"),
        (CYCLE, '"adjacency-list" or "edge-list"', {"format": "adjacency-list", "directed": True}, RING),
        (CYCLE, '"edge-list"', {"format": "edge-list"}, "1-2:3 2-3:4 3-4:5 4-5 5-1:2"),
        ("4 4 / 2 4 / 1 3 / 2 4 / 1 3", '"metis" or "edge-list"', {"format": "metis"}, "1-2 2-3 3-4 4-1"),
        (
            "oak likes elm / oak asks ash / elm likes ash",
            "network.columns = [1, 3]",
            {"columns": [1, 3]},
            "oak-elm oak-ash elm-ash",
        ),
        (
            "10 15 1 2 / 13 19 2 3 / 14 17 3 1",
            "network.columns = [3, 4]",
            {"columns": "3,4"},
            "1-2 2-3 3-1",
        ),
        ("ann 0.5 / bo 0.25", "network.columns = [1, 2]", {"columns": [1, 2]}, "ann-0.5 bo-0.25"),
        (",a,b,c / a,0,1,NA / b,0,0,1 / c,NA,0,0", 'network.no_tie = ["NA"]', {"no_tie": ["NA"]}, "a>b b>c"),
        (
            "0 1 9 0 0 / 0 0 11 0 10 / 0 0 0 1 10 / 0 0 0 0 10 / 10 10 10 10 0",
            "network.no_tie = [9, 10]",
            {"no_tie": [9, 10]},
            "0>1 1>2 2>3 4",
        ),
        ("ego,alter / 1,2 / 3,NA", 'network.no_tie = ["NA"]', {"no_tie": "NA"}, "1-2 3"),
        (
            "ego,alter,friend / 1,2,x / 1,3, / 2,3,x",
            'network.weight = "friend"',
            {"weight": "friend"},
            "1-2 2-3",
        ),
        ("ego,alter,relation / 1,2,kin / 1,3,none", 'network.relation = "kin"', {"relation": "kin"}, "1-2 3"),
        (
            "1 2 0 / 2 3 2797 / 3 4 3304 / 1 3 4523 / 2 4 7926",
            "network.weight = false",
            {"weight": False},
            "1-2 2-3 3-4 1-3 2-4",
        ),
        (
            "id,like1,like2,hate1,hate2 / a,b,c,, / b,a,,c, / c,,,a,b",
            'network.relation = "like"',
            {"relation": "hate"},
            "b>c c>a c>b",
        ),
        ("dl n=2 / data: / 0 1 / 1E+38 0", 'network.no_tie = ["NA"]', {"no_tie": "NA"}, "1>2"),
        ("id,friend1,friend2 / 1,2,0 / 2,3,1 / 3,0,0", "network.no_tie = [0]", {"no_tie": 0}, "1>2 2>3 2>1"),
        (
            "dl n=2 nm=2 / matrix labels: likes asks / data: / 0 1 0 0 / 0 0 1 0",
            'network.relation = "likes"',
            {"relation": "asks"},
            "2>1",
        ),
    ],
)
def test_where_two_readings_fit_the_question_has_the_answer(read, text, answer, keys, expected):
    with pytest.raises(InputError, match=re.escape(answer)):
        read(text)
    assert_ties(read(text, **keys)[0], expected)


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame(np.random.default_rng(0).integers(1, 6, (30, 3)))
        .add_prefix("drinks")
        .rename_axis("id")
        .to_csv(),
        "id,sex,age,class,score / 1,1,14,2,7 / 2,2,15,2,8 / 3,1,14,3,6 / 4,2,13,3,9 / 5,1,15,2,5",
        "0,1,2,3,4,5,6,7,8,9,10,11 / 1,2,3,4,5,6,7,8,9,10,11,12",
    ],
)
def test_a_table_of_something_else_is_refused(read, table):
    with pytest.raises(InputError, match=r"network\.(columns|format)"):
        read(table)


def test_weighted_trees_and_logs_with_self_loops_stay_edge_lists(read):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        tree = [(child, rng.integers(child), rng.integers(1, 8)) for child in range(1, 30)]
        log = [
            (a, a if rng.random() < 0.3 else b, 1_500_000_000 + k)
            for k, (a, b) in enumerate(rng.integers(0, 15, (200, 2)))
        ]
        for rows in (tree, log):
            network = read(" / ".join(f"{a} {b} {third}" for a, b, third in rows), directed=True)[0]
            assert len(network.edges) == len({(a, b) for a, b, _ in rows if a != b})


def test_a_first_line_that_may_be_the_counts(read):
    text = "6 4 / 1 2 / 2 3 / 3 5 / 5 6"
    assert re.search("line 1 may give the counts.*network.header = true", read(text)[1])
    assert_ties(read(text, header=True)[0], "1-2 2-3 3-5 5-6")


def test_columns_by_name(read):
    assert_ties(read("x,y,z / a,b,c / c,b,d", columns=["Z", "x"], directed=True)[0], "c>a d>c")
    with pytest.raises(InputError, match="'x', 'y', 'z'"):
        read("x,y,z / a,b,c", columns=["x", "w"], header=True)


@pytest.mark.parametrize(
    ("text", "nodes", "note"),
    [
        ("from,to,place / a,b,home", None, "did not use the edges' 'place'"),
        ("1 2 3 4 x", None, "did not use column 4, 5"),
        ("Red Oak,elm / Red\xa0Oak,ash", None, "differ only in case or spaces"),
        ("a b / b c", "id,side / a,North / b,north / c,North", "values of 'side' that differ only in case"),
        ("a b", "id,side / a,North / b,north", "values of 'side' that differ only in case"),
    ],
)
def test_nothing_is_dropped_or_kept_apart_unremarked(read, text, nodes, note):
    assert note in read(text, *[nodes] * bool(nodes))[1]


@pytest.mark.parametrize("table", ["0 4 / 1 4 / 2 7 / 3 7", "3 7 / 1 4 / 2 7 / 0 4"])
def test_an_agent_table_without_a_header(read, table):
    assert read("0 1 / 1 2 / 2 3", table)[0].roster.attributes["column_2"] == (4, 4, 7, 7)


def test_netzschleuders_agents(read):
    nodes = '# index, name, _pos / 0,"Al \\"1\\"","array([1, 2])" / 1,Bo,"array([3, 4])"'
    assert read("# source, target / 0,1", nodes)[0].roster.attributes["name"] == ('Al "1"', "Bo")


def edge_table(seed):
    """Distinct ties with times, weights and remarks beside them, as people lay them out."""
    rng = np.random.default_rng(seed)
    graph = nx.gnm_random_graph(size := rng.integers(12, 60), 3 * size, seed=seed, directed=True)
    graph.add_edges_from([(0, 1), (1, 0)])
    names = [np.arange(size), np.arange(size) + 1000, np.array([f"p{k}x" for k in range(size)])][seed % 3]
    ends = names[rng.permutation(list(graph.edges))]
    ticks = np.sort(rng.integers(0, 500, len(ends)))
    times = [1_500_000_000 + ticks, 20 * ticks + 2000, np.datetime64("2020-01-01") + ticks, ticks][seed % 4]
    weights = [rng.integers(1, 6, len(ends)), rng.uniform(0.1, 1, len(ends)).round(4)][seed % 5 > 1]
    return pd.DataFrame(
        {"a": ends[:, 0], "b": ends[:, 1], "w": weights, "t": times, "r": rng.choice(["x", "y"], len(ends))}
    )


@pytest.mark.parametrize(
    "order", ["ab", "abw", "abwt", "abr", "abwr", "tab", "tabw", "tabr", "rab", "wab", "atb"]
)
def test_ends_in_any_columns_are_found_or_asked_about(read, order):
    found = 0
    for seed in range(24):
        table = edge_table(seed)
        table[list(order)].to_csv(text := io.StringIO(), header=False, index=False)
        try:
            network = read(text.getvalue(), directed=True)[0]
        except InputError as error:
            assert f"network.columns = {[order.index(end) + 1 for end in 'ab']}" in str(error)
            continue
        found, ids = found + 1, network.agents
        assert {(ids[a], ids[b]) for a, b in np.argwhere(adjacency(network))} == set(
            zip(table.a, table.b, strict=True)
        )
    assert found == 24 or not order.startswith("ab")
