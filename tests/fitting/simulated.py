"""Observations of a known model, simulated in SciPy."""

import networkx as nx
import numpy as np
import pandas as pd
import scipy.sparse
from scipy.sparse.linalg import expm_multiply

import jaxrec

TRUTH = {"influence": 0.6, "anchoring": 0.25, "responsiveness": 0.8}


def small_world(agents=120):
    return jaxrec.Network(nx.connected_watts_strogatz_graph(agents, 6, 0.3, seed=0), normalize="rows")


def simulated(
    network,
    seed=0,
    times=30,
    missing=0.2,
    noise=0.01,
    logged=True,
    coupling=((1.0,),),
    jolts=0.0,
    at_beliefs=False,
    **rates,
):
    """The table, and the true beliefs. Each rate is a number, or one for each agent."""
    rng, n, m = np.random.default_rng(seed), network.size, len(coupling)
    influence, anchoring, responsiveness = (
        np.repeat(np.broadcast_to(rate, n), m) for rate in (TRUTH | rates).values()
    )
    graph, diagonal = scipy.sparse.kron(network.to_scipy(), np.eye(m)), scipy.sparse.diags_array
    pull = responsiveness * logged
    A = diagonal(influence) @ (graph - diagonal(graph.sum(1))) - diagonal(1 + anchoring + pull)
    A = A + scipy.sparse.kron(scipy.sparse.eye_array(n), np.array(coupling))
    beliefs, z = rng.uniform(-1, 1, (2, n * m))
    z, time, rows = beliefs if at_beliefs else z, 0.0, []
    for gap in rng.uniform(0.1, 0.7, times):
        shown, seen = rng.uniform(-1, 1, n * m), z + noise * rng.normal(size=n * m)
        row = {"agent": np.repeat(network.agents, m), "time": time, "topic": np.tile(range(m), n)}
        row["value"] = np.where(rng.random(n * m) < missing, np.nan, seen)
        rows.append(pd.DataFrame(row | ({"recommendation": shown} if logged else {})))
        forced = scipy.sparse.block_array(
            [[A, (anchoring * beliefs + pull * shown)[:, None]], [None, np.zeros((1, 1))]]
        )
        z = expm_multiply(gap * forced.tocsr(), np.append(z, 1))[:-1] + jolts * rng.normal(size=n * m)
        time += gap
    return pd.concat(rows, ignore_index=True), beliefs.reshape(n, m)
