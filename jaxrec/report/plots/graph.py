"""The network, with its blocks and clusters."""

from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Polygon

from jaxrec.model.problem import Problem
from jaxrec.report.plots.style import COMMUNITY_COLOURS, legend, plain, prepared
from jaxrec.structure.louvain import louvain
from jaxrec.structure.structure import Structure

_DRAWN_AGENTS, _NAMED_AGENTS, _DRAWN_COMMUNITIES, _OUTLINED_CLUSTERS = 700, 40, 30, 6
_DASHES = ("-", "--", ":", "-.", (0, (6, 2, 1, 2, 1, 2)), (0, (1, 3)))


def network(problem: Problem, structure: Structure | None = None, *, ax: Axes | None = None) -> Axes:
    """The graph, coloured by block if the blocks are few and by belief on the first topic if not.

    A few clusters are outlined. Beyond 700 agents, each disc is one of the largest communities.

    Args:
        problem: the network, its dynamics and the cost.
        structure: its blocks and clusters are shown, if they are few.
        ax: the axes to draw on; by default those of a new figure.

    Example:
        jaxrec.plot.network(problem, structure)
    """
    ax = prepared(ax)
    ax.set_axis_off()
    ties = problem.network.edges.indicator()
    ties, beliefs = scipy.sparse.csr_array(ties + ties.T), np.asarray(problem.dynamics.beliefs)[:, 0]
    if len(beliefs) > _DRAWN_AGENTS:
        return _draw_communities(ax, ties, beliefs)
    points, size = _layout(ties), float(np.clip(5000 / len(beliefs), 12, 260))
    _draw_edges(ax, ties, points, 0.8, float(np.clip(8 / np.sqrt(ties.nnz + 1), 0.06, 0.6)))
    blocks = problem.groups if structure is None else structure.blocks
    by_block = 1 < len(blocks) <= min(len(COMMUNITY_COLOURS), len(beliefs) / 2)
    if by_block:
        for block, (label, colour) in enumerate(zip(blocks.labels, COMMUNITY_COLOURS, strict=False)):
            (x, y), name = points[blocks.index == block].T, plain(f"block {label}")
            ax.scatter(x, y, s=size, c=colour, edgecolors="white", zorder=3, label=name)
    else:
        _draw_beliefs(ax, points, size, beliefs, "belief")
    if len(beliefs) <= _NAMED_AGENTS:
        for agent, point, belief in zip(problem.agents, points, beliefs, strict=True):
            dark = by_block or abs(belief) > 0.6 * np.abs(beliefs).max()
            within = {"color": "white" if dark else "black", "xytext": (0, -0.5), "va": "center"}
            place: dict[str, Any] = within if len(str(agent)) <= 2 else {"xytext": (0, 10)}
            ax.annotate(
                plain(agent), point, textcoords="offset points", ha="center", size=7, zorder=4, **place
            )
    if structure is not None and by_block and len(structure.cover) <= _OUTLINED_CLUSTERS:
        _outline_clusters(ax, structure, points)
    legend(ax, loc="center left", bbox_to_anchor=(1, 0.5), markerscale=(50 / size) ** 0.5)
    return ax


def _layout(ties: scipy.sparse.csr_array) -> np.ndarray:
    """Agents with no ties stand in rows below the rest, where they do not squeeze the picture."""
    linked, points = np.diff(ties.indptr) > 0, np.zeros((ties.shape[0], 2))
    if linked.any():
        graph = nx.from_scipy_sparse_array(ties[linked][:, linked])
        found = np.array(
            list(nx.spring_layout(graph, seed=0, iterations=150 if len(graph) < 200 else 50).values())
        )
        found -= np.median(found, axis=0)
        # Stragglers are pulled in, and the longer axis is laid flat.
        radius = np.linalg.norm(found, axis=1, keepdims=True) + 1e-12
        scale = 2 * np.quantile(radius, 0.8)
        found *= np.tanh(radius / scale) / radius
        points[linked] = found @ np.linalg.svd(found, full_matrices=False)[2].T
    rank = np.arange((~linked).sum())
    points[~linked] = np.column_stack([rank % 40 / 30 - 0.65, points[:, 1].min() - 0.15 - rank // 40 / 25])
    return points


def _draw_edges(
    ax: Axes, ties: scipy.sparse.csr_array, points: np.ndarray, widths: Any, alpha: float
) -> None:
    upper = scipy.sparse.triu(ties, 1)
    segments = np.stack([points[upper.row], points[upper.col]], axis=1)
    ax.add_collection(LineCollection(list(segments), colors="0.35", linewidths=widths, alpha=alpha))


def _draw_beliefs(
    ax: Axes, points: np.ndarray, sizes: Any, beliefs: np.ndarray, label: str, limit: float = 0
) -> None:
    limit = limit or float(np.abs(beliefs).max()) or 1
    colours: dict = {"c": beliefs, "cmap": "PuOr", "vmin": -limit, "vmax": limit, "edgecolors": "0.3"}
    dots = ax.scatter(points[:, 0], points[:, 1], s=sizes, **colours, linewidths=0.4, zorder=3)
    ax.figure.colorbar(dots, ax=ax, label=label, shrink=0.7)


def _outline_clusters(ax: Axes, structure: Structure, points: np.ndarray) -> None:
    from scipy.spatial import ConvexHull  # takes a while to import

    angles, span = np.linspace(0, 2 * np.pi, 24), np.ptp(points, axis=0)
    circle = np.column_stack([np.cos(angles), np.sin(angles)]) * np.maximum(span, 0.1)
    for number, (blocks, labels) in enumerate(
        zip(structure.cover.incidence.toarray(), structure.clusters, strict=True)
    ):
        # Each outline keeps its own distance, so that none hides another.
        inside = points[blocks[structure.blocks.index] > 0, None]
        around = (inside + (0.05 + 0.02 * number) * circle).reshape(-1, 2)
        name = plain(f"cluster {{{', '.join(map(str, labels))}}}")
        outline = around[ConvexHull(around).vertices]
        ax.add_patch(
            Polygon(outline, facecolor="#0000000a", edgecolor="0.4", linestyle=_DASHES[number], label=name)
        )
    ax.autoscale_view()


def _draw_communities(ax: Axes, ties: scipy.sparse.csr_array, beliefs: np.ndarray) -> Axes:
    # A picture needs no fine optimum, and the last gains take most of the time.
    roughly = {"tol_optimization": 0.02, "tol_aggregation": 0.01} if ties.nnz > 10**6 else {}
    found = louvain(ties, return_aggregate=False, **roughly) if ties.nnz else np.arange(len(beliefs))
    members = scipy.sparse.csr_array((np.ones(len(found)), (found, np.arange(len(found)))))
    members = members[np.argsort(-members.sum(1), kind="stable")[:_DRAWN_COMMUNITIES]]
    sizes = members.sum(1)
    members, sizes = members[sizes >= sizes[0] / 100], sizes[sizes >= sizes[0] / 100]
    between = scipy.sparse.csr_array(members @ ties @ members.T)
    room = np.sqrt(sizes / sizes[0]) + 0.3
    angles = np.pi / 2 - 2 * np.pi * (np.cumsum(room) - room / 2) / room.sum()
    points, strengths = np.column_stack([np.cos(angles), np.sin(angles)]), scipy.sparse.triu(between, 1).data
    _draw_edges(ax, between, points, 0.2 + 6 * strengths / strengths.max(initial=1), 0.45)
    areas = min(1400, 60_000 / room.sum() ** 2) * sizes / sizes[0]
    _draw_beliefs(ax, points, areas, members @ beliefs / sizes, "mean belief", float(np.abs(beliefs).max()))
    for point, size in zip(points, sizes, strict=True):
        ax.annotate(f"{size:,.0f}", 1.27 * point, ha="center", va="center", size=7)
    ax.set(xlim=(-1.4, 1.4), ylim=(-1.4, 1.4), aspect="equal")
    ax.set_title(
        f"The largest communities, with {sizes.sum():,.0f} of {len(beliefs):,} agents", size="medium"
    )
    return ax
