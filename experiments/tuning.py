"""What tuning gains from neutral weights: `python -m experiments.tuning [karate hubs congress theta]`.

Costs are multiples of the Riccati cost. `hubs` is Les Misérables with its raw weights.
`theta` tunes a small problem whose clusters share a link, once
with θ held neutral and once with θ tuned too.
"""

import argparse
from pathlib import Path

import networkx as nx
import optax

import jaxrec
from experiments.networks import COUPLING, real_scenario
from experiments.timing import log_tuning, print_table
from jaxrec.studies.scenario import as_scenario
from jaxrec.studies.tuning import adam

GENERAL = Path(__file__).parents[1] / "tests" / "reference" / "general" / "scenario.toml"
BETA_ALONE = optax.chain(adam(0.3), optax.masked(optax.set_to_zero(), jaxrec.Weights(False, True)))


def row(
    name: str, scenario: jaxrec.Scenario, optimizer: optax.GradientTransformation | None = None
) -> list[str]:
    problem = scenario.problem
    best = jaxrec.exact_cost(problem, jaxrec.synthesize(problem, method="riccati").controller)
    result = jaxrec.tune(
        problem, scenario.structure, "neutral", optimizer=optimizer, progress=log_tuning(name, best)
    )
    free = jaxrec.exact_cost(problem, jaxrec.synthesize(problem, scenario.structure).controller)
    ratios = (f"{value / best:.4f}" for value in (result.start_value, result.value, free))
    return [name, *ratios, str(len(result.history)), str(result.converged)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["karate", "hubs", "congress", "theta"])
    rows = []
    for case in parser.parse_args().cases:
        if case == "theta":
            general = jaxrec.read_scenario(GENERAL)
            rows += [row("general, β alone", general, BETA_ALONE), row("general, β and θ", general)]
        elif case == "hubs":
            rows.append(row(case, as_scenario(jaxrec.Problem(nx.les_miserables_graph(), coupling=COUPLING))))
        else:
            rows.append(
                row(
                    case, real_scenario("congress-rows") if case == "congress" else jaxrec.read_scenario(case)
                )
            )
    print_table(["problem", "neutral cost", "tuned cost", "free split", "steps", "converged"], rows)


if __name__ == "__main__":
    main()
