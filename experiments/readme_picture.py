"""Draws docs/karate.png, the README's picture: `python -m experiments.readme_picture`."""

from pathlib import Path

import networkx as nx
from matplotlib.figure import Figure

import jaxrec


def main() -> None:
    graph = nx.karate_club_graph()
    beliefs = [1.0 if club == "Mr. Hi" else -1.0 for _, club in graph.nodes(data="club")]
    problem = jaxrec.Problem(jaxrec.Network(graph, normalize="rows"), beliefs=beliefs)
    design = jaxrec.synthesize(problem, method="sparse-riccati")
    figure = Figure((11, 3.2), layout="constrained")
    drawing, *panels = figure.subplots(1, 3, width_ratios=[1.45, 1, 1])
    jaxrec.plot.network(problem, ax=drawing).set_title("Zachary's karate club")
    controllers = {"no intervention": None, "a local policy": design.controller}
    for ax, (title, controller) in zip(panels, controllers.items(), strict=True):
        run = jaxrec.simulate(problem, controller, horizon=6)
        jaxrec.plot.trajectories(problem, run, communities="club", ax=ax).set(title=title, ylim=(-1.05, 1.05))
    panels[0].get_legend().remove()
    figure.savefig(Path(__file__).parents[1] / "docs" / "karate.png", dpi=110, metadata={"Software": None})


if __name__ == "__main__":
    main()
