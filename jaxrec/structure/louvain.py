"""Louvain's communities: by scikit-network, or where that is not installed, by NetworkX."""

from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse


def louvain(ties: Any, resolution: float = 1, **options: Any) -> np.ndarray:
    """A label from 0 for each node of a symmetric matrix. The options only make scikit-network quicker."""
    try:
        from sknetwork.clustering import Louvain  # takes a while to import
    except ImportError:
        # Pure Python, and so slow on large networks.
        labels = np.zeros(ties.shape[0], np.int64)
        found = nx.community.louvain_communities(
            nx.from_scipy_sparse_array(ties), resolution=resolution, seed=0
        )
        for label, members in enumerate(found):
            labels[list(members)] = label
        return labels
    method = Louvain(resolution, shuffle_nodes=True, random_state=0, return_probs=False, **options)
    return method.fit_predict(scipy.sparse.csr_matrix(ties)).astype(np.int64)
