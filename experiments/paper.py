"""The numerical section of Mariano and Frasca's paper: `python -m experiments.paper [FOLDER]`.

It uses the paper's parameters, clusters, weights and consensus ADMM, and sets the two designs as printed
beside ours. It writes the seven figures as PNG and PDF, with the report and the results.
"""

import argparse
import dataclasses
import sys
from pathlib import Path

import numpy as np

import jaxrec
from jaxrec.cli.output import print_table
from jaxrec.report.comparison_page import comparison_page
from jaxrec.report.figures import sweep_pictures
from jaxrec.report.page import REPORT
from jaxrec.report.table import comparison_table
from jaxrec.results.folder import check_destination
from jaxrec.results.saving import write_results
from jaxrec.studies.comparison import run_comparison

OURS, PRINTED = ("riccati", "dissipativity", "h2"), ("dissipativity-paper", "h2-paper")
STEADY_STATE_CLUSTERS = [[1, 2], [2, 3], [1, 3]]
SWEPT = "cost.polarization"
# Our pictures in the paper's order, and the names of their files.
FIGURES = {
    "network": "graph",
    "trajectories": "trajectories",
    "opinion-ranges": "opinion-ranges",
    "energy": "energy",
    "cost-components": "cost-components",
    "gain-patterns": "gain-patterns",
    f"{SWEPT}-components": "polarization-sweep",
}


def log(message: str) -> None:
    print(message, file=sys.stderr)


def steady_state_note(scenario: jaxrec.Scenario) -> str:
    found = jaxrec.consensus_steady_state(
        scenario.problem, scenario.structure, clusters=STEADY_STATE_CLUSTERS
    )
    error = np.abs(found.opinions - jaxrec.steady_state(scenario.problem)).max()
    return (
        f"Consensus over the paper's three steady-state clusters took {found.steps} steps, and differs from "
        f"the central solution by {error:.0e}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("results/paper"))
    check_destination(folder := parser.parse_args().folder)
    paper = jaxrec.read_scenario("paper")
    notes = (
        *paper.notes,
        "dissipativity and h2 are our forms of the paper's designs, solved by consensus ADMM. The two -paper "
        "designs are its programs as printed, solved whole.",
        steady_state_note(paper),
        "The sweep of the polarization weight solves the same inequalities with the native solver.",
    )
    comparison = run_comparison(
        dataclasses.replace(paper, methods=OURS + PRINTED, solver="admm", notes=notes), log, log
    )
    table = jaxrec.sweep(paper, {SWEPT: np.linspace(0, 2, 21)}, OURS)
    log("Drawing")
    page = comparison_page(comparison, "The paper's numerical study")
    pictures = {picture.name: picture for picture in (*page.pictures, *sweep_pictures(table))}
    files = {
        f"figure-{number}-{file}.{kind}": pictures[name].rendered(kind)
        for number, (name, file) in enumerate(FIGURES.items(), 1)
        for kind in ("png", "pdf")
    }
    shown = [pictures[name] for name in dict.fromkeys([*FIGURES, "admm", "locality", "tradeoff"])]
    files[REPORT] = dataclasses.replace(page, pictures=shown).html()
    write_results(comparison, folder, files | {"sweep.csv": table.to_csv(index=False).encode()})
    rows, remarks = comparison_table(comparison)
    print_table(rows, [*remarks, "", *paper.notes, f"The report is {folder / REPORT}"])
    if not (table.converged.all() and all(outcome.converged for outcome in comparison.outcomes.values())):
        sys.exit("A design did not converge.")


if __name__ == "__main__":
    main()
