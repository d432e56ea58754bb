"""The real networks of the experiments, from the folder that $JAXREC_DATA names."""

import os
import sys
from pathlib import Path

import jaxrec

COUPLING = [[0.7, 0.2, 0.1], [0.2, 0.6, 0.2], [0.1, 0.2, 0.7]]
_FILES = {"congress": "congress.edgelist", "lastfm": "lastfm_asia_edges.csv", "github": "github_edges.csv"}


def data_file(name: str) -> Path:
    path = Path(os.environ.get("JAXREC_DATA", "")) / name
    if not path.is_file():
        sys.exit(f"This experiment needs {name}. Set JAXREC_DATA to the folder that holds it.")
    return path


def real_scenario(name: str) -> jaxrec.Scenario:
    """`congress`, `lastfm` or `github` with the paper's three topics; with `-rows`, normalized."""
    network, _, rows = name.partition("-")
    settings = {
        "network.directed": network == "congress",
        "network.arrow": "influences" if network == "congress" else "follows",
        "network.normalize": rows or "none",
        "model.coupling": COUPLING,
    }
    return jaxrec.read_scenario(data_file(_FILES[network]), settings)
