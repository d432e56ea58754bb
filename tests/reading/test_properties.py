"""Seeded properties of reading: formats agree, order does not matter, and damage gives our own errors."""

import gzip
import io
import json
import zipfile

import networkx as nx
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import jaxrec
from jaxrec.parsing.network_keys import NetworkKeys
from jaxrec.reading.networks import read_files
from tests.support import adjacency


def write_dl(graph, file):
    edges = "".join(f"n{a} n{b} {w}\n" for a, b, w in graph.to_directed().edges(data="weight"))
    labels = ",".join(f"n{agent}" for agent in graph)
    file.write(
        f"dl n={len(graph)} format=edgelist1\nlabels:\n{labels}\nlabels embedded\ndata:\n{edges}".encode()
    )


def write_zip(graph, file):
    edges = "".join(f"{a},{b},{w}\n" for a, b, w in graph.edges(data="weight"))
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("edges.csv", f"# source, target, weight\n{edges}")
        archive.writestr("nodes.csv", "# index, name\n" + "".join(f"{agent},n{agent}\n" for agent in graph))
        archive.writestr("gprops.csv", f"# prop_name, value\ndirected,{graph.is_directed()}\n")


def write_tgf(graph, file):
    lines = [*(f"{agent} n{agent}" for agent in graph), "#", *nx.generate_edgelist(graph, data=["weight"])]
    file.write("\n".join(lines).encode())


def write_metis(graph, file):
    graph = graph.to_undirected()
    rows = [" ".join(str(other + 1) for other in graph[agent]) for agent in graph]
    file.write("\n".join([f"{len(graph)} {graph.size()}", *rows]).encode())


WRITERS = {
    "dl": write_dl,
    "csv.zip": write_zip,
    "tgf": write_tgf,
    "json": lambda graph, file: file.write(json.dumps(nx.node_link_data(graph, edges="links")).encode()),
    "parquet": lambda graph, file: nx.to_pandas_edgelist(graph).to_parquet(file),
    "edgelist": nx.write_edgelist,
    "txt": nx.write_weighted_edgelist,
    "csv": lambda graph, file: nx.to_pandas_edgelist(graph).to_csv(file),
    "tsv": lambda graph, file: nx.to_pandas_adjacency(graph).to_csv(file, sep="\t", decimal=","),
    "xlsx": lambda graph, file: nx.to_pandas_edgelist(graph).to_excel(file),
    "dat": lambda graph, file: np.savetxt(file, nx.to_numpy_array(graph)),
    "gml": nx.write_gml,
    "graphml": nx.write_graphml_xml,
    "gexf": nx.write_gexf,
    "net": nx.write_pajek,
    "mtx": lambda graph, file: scipy.io.mmwrite(file, nx.to_scipy_sparse_array(graph)),
    "dense.mtx": lambda graph, file: scipy.io.mmwrite(file, nx.to_numpy_array(graph)),
    "mat": lambda graph, file: scipy.io.savemat(file, {"s": {"a": nx.to_scipy_sparse_array(graph)}}),
    "npz": lambda graph, file: scipy.sparse.save_npz(file, nx.to_scipy_sparse_array(graph)),
    "npy": lambda graph, file: np.save(file, nx.to_numpy_array(graph)),
}
UNWEIGHTED = {
    "adjlist": nx.write_adjlist,
    "graph": write_metis,
    "contacts": lambda graph, file: file.write(
        "".join(f"{20 * k} {a} {b} A A\n" for k, (a, b) in enumerate(graph.edges)).encode()
    ),
}
PIECES = [b"", b"\n", b" ", b",", b";", b'"', b"[", b"]", b"{", b"<", b"*", b"%", b"#", b"-", b"0", b"9" * 30]
PIECES += [b"\xff", b"\0", b"nan", b"1e999", b"\t", b":", "²٣".encode(), b"\n*Arcs", b"&#0;"]


def random_graph(seed, size=7):
    """Directed for odd seeds, and then with a pair both ways, as a bare list needs."""
    rng = np.random.default_rng(seed)
    graph = nx.gnp_random_graph(size, 0.3, seed=seed, directed=bool(seed % 2))
    graph.add_edges_from([(1, 0), *nx.utils.pairwise(range(size))])
    for *_, data in graph.edges(data=True):
        data["weight"] = float(f"{rng.lognormal(0, 6):.12g}")
    return graph


def written(graph, suffix):
    file = io.BytesIO()
    (WRITERS | UNWEIGHTED)[suffix](graph, file)
    return file.getvalue()


@pytest.mark.parametrize("suffix", WRITERS)
def test_every_format_reads_back_the_same(read, suffix):
    for seed in range(4 if suffix == "mat" else 8):
        graph = random_graph(seed, 3 + seed)
        data, name = written(graph, suffix), f"network.{suffix}"
        data, name = (gzip.compress(data), f"{name}.gz") if seed % 4 > 1 else (data, name)
        np.testing.assert_array_equal(adjacency(read(data, name=name)[0]), nx.to_numpy_array(graph))


@pytest.mark.parametrize("suffix", UNWEIGHTED)
def test_formats_without_weights_read_back_the_same(read, suffix):
    for seed in range(0, 12, 2):
        graph = random_graph(seed, 4 + seed)
        found = adjacency(read(written(graph, suffix), name=f"network.{suffix}")[0])
        np.testing.assert_array_equal(found, nx.to_numpy_array(graph, weight=None))


@pytest.mark.parametrize("suffix", WRITERS | UNWEIGHTED)
def test_damage_gives_only_our_own_errors(tmp_path, suffix):
    rng, path, refused = np.random.default_rng(0), tmp_path / f"network.{suffix}", 0
    # Each .mat file takes a process.
    samples = [written(random_graph(seed, 4), suffix) for seed in range(4)] * (2 if suffix == "mat" else 40)
    for seed, data in enumerate(samples):
        for _ in range(rng.integers(1, 4)):
            start = rng.integers(len(data) + 1)
            data = (
                data[:start] + PIECES[rng.integers(len(PIECES))] + data[start + rng.choice([0, 1, 5, 999]) :]
            )
        path.write_bytes(data)
        try:
            read_files(NetworkKeys(edges=str(path), nodes=str(path) if seed % 5 == 0 else None), path)
        except jaxrec.InputError as error:
            assert path.name in str(error)
            refused += 1
    assert refused > len(samples) // 6


def test_relabelling_and_reordering_only_permute_the_results(tmp_path):
    graph, rng = random_graph(1, 5), np.random.default_rng(0)
    beliefs, results = rng.uniform(-1, 1, 5), []
    for names in (list("01234"), list("edcab")):
        edges = [f"{names[a]} {names[b]} {min(w, 2)}" for a, b, w in graph.edges(data="weight")]
        rows = [f"{name},{belief}" for name, belief in zip(names, beliefs, strict=True)]
        (tmp_path / "edges.txt").write_text("\n".join(rng.permutation(edges)))
        (tmp_path / "nodes.csv").write_text("\n".join(["id,x", *rng.permutation(rows)]))
        keys = {"network.nodes": "nodes.csv", "model.beliefs": "x"}
        design = jaxrec.synthesize(
            jaxrec.read_scenario(tmp_path / "edges.txt", keys).problem, None, "strength"
        )
        order = [list(map(str, design.agents)).index(name) for name in names]
        gain, steady_state = np.asarray(design.controller.gain), np.asarray(design.steady_state)
        results.append(np.r_[design.bound, gain[np.ix_(order, order)].ravel(), steady_state[order, 0]])
    assert order != sorted(order)
    np.testing.assert_allclose(*results, rtol=1e-6)
