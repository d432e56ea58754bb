"""From real observations to a policy: the estimates of Becker, Brackbill and Centola (2017).

Forty people in each of 26 networks revised an estimate twice, on seeing their neighbours' mean. Nobody
was given recommendations, so their effect is an assumption, and the policy is judged over a range of it.

    python -m experiments.crowds [FOLDER]
"""

import sys
import warnings
from pathlib import Path

import pandas as pd

import jaxrec
from experiments.networks import data_file
from experiments.timing import print_table


def main(folder: Path) -> None:
    with warnings.catch_warnings(action="ignore", category=jaxrec.JaxrecWarning):
        network = jaxrec.read_network(data_file("crowds_edges.csv"), directed=True, normalize="rows")
    table = pd.read_csv(data_file("crowds_opinions.csv"))
    # The cost takes 0 as neutral, and here that is the first round's mean for each question.
    table["value"] -= table.episode.map(table[table.time == 0].groupby("episode").value.mean())
    fit = jaxrec.fit(network, table)
    jaxrec.save_fit(fit, folder / "model", title="A model of the crowds")
    print_table(
        ["parameter", "estimate", "95% interval"],
        [
            [name, f"{fit.parameters[name]:.3g}", f"{low:.3g} to {high:.3g}"]
            for name, (low, high) in fit.intervals.items()
        ],
    )
    errors = fit.held_out
    print_table(
        ["prediction", "held-out error", "against no change"],
        [[name, f"{error:.4f}", f"{error / errors['no_change']:.3f}"] for name, error in errors.items()],
    )
    changes = {"goal.polarization": 0.3, "goal.move": "polarization", "design.methods": ["sparse-riccati"]}
    comparison = jaxrec.compare(jaxrec.read_scenario(folder / "model/scenario.toml", changes))
    jaxrec.save_results(comparison, folder / "policy", title="A policy for the crowds")
    print(
        comparison.bargain,
        comparison.outcomes["sparse-riccati"].robustness,
        f"The reports are in {folder}",
        sep="\n",
    )
    if not (fit.network_matters and errors["model"] <= 0.79 * errors["no_change"]):
        sys.exit("Missed the target for the held-out error.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "results/crowds"))
