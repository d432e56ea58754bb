"""Which design should I use? `python -m experiments.choosing [karate football congress]`.

Prints the bound and the cost of `dissipativity` for each cover and split, beside the baselines, as
multiples of the Riccati cost. Football and Congress are read from the folder $JAXREC_DATA.
"""

import argparse
from collections.abc import Iterator

import jaxrec
from experiments.networks import COUPLING, data_file, real_scenario
from experiments.timing import log_tuning, print_table


def karate() -> tuple[jaxrec.Problem, str | None]:
    return jaxrec.read_scenario("karate").problem, None


def football() -> tuple[jaxrec.Problem, str | None]:
    settings = {"model.coupling": COUPLING}
    return jaxrec.read_scenario(data_file("football_duplicates.gml"), settings).problem, "value"


def congress() -> tuple[jaxrec.Problem, str | None]:
    return real_scenario("congress-rows").problem, None


NETWORKS = {"karate": karate, "football": football, "congress": congress}
# Where a step of tuning takes seconds or minutes, it is cut short.
TUNING_STEPS = {
    ("football", "edges"): 30,
    ("football", "neighborhoods"): 10,
    ("congress", "edges"): 30,
    ("congress", "neighborhoods"): 3,
}


def designs(
    name: str, problem: jaxrec.Problem, blocks: str | None, options: argparse.Namespace
) -> Iterator[tuple[str, str, jaxrec.Design]]:
    for cover in options.covers:
        structure = jaxrec.Structure(problem, blocks=blocks, clusters=cover)
        for split in options.splits if cover != "central" else ():
            if split == "tuned":
                start = "free" if cover == "edges" else "strength"
                log, steps = log_tuning(cover), TUNING_STEPS.get((name, cover), 1000)
                tuning = jaxrec.tune(problem, structure, start, max_steps=steps, progress=log)
                yield cover, split, tuning.design
            else:
                yield cover, split, jaxrec.synthesize(problem, structure, split)
        if cover == "central":
            yield cover, "", jaxrec.synthesize(problem, structure)
    for method in options.baselines:
        yield method, "", jaxrec.synthesize(problem, jaxrec.Structure(problem, blocks=blocks), method=method)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*", default=list(NETWORKS))
    parser.add_argument("--covers", nargs="*", default=["edges", "neighborhoods", "central"])
    parser.add_argument("--splits", nargs="*", default=["neutral", "strength", "free", "tuned"])
    parser.add_argument(
        "--baselines", nargs="*", default=["feedforward", "sparse-riccati", "truncated", "polished"]
    )
    options = parser.parse_args()
    table: dict[tuple[str, str], dict[str, str]] = {}
    for name in options.networks:
        problem, blocks = NETWORKS[name]()
        best = jaxrec.exact_cost(problem, jaxrec.synthesize(problem, method="riccati").controller)
        for cover, split, design in designs(name, problem, blocks, options):
            bound = "" if design.bound is None else f" ≤ {design.bound / best:.3f}"
            cell = f"{jaxrec.exact_cost(problem, design.controller) / best:.4f}{bound}"
            table.setdefault((cover, split), {})[name] = cell if design.converged else f"{cell} (unconverged)"
            print(name, cover, split, table[cover, split][name], flush=True)
    rows = [[*key, *(cells.get(name, "–") for name in options.networks)] for key, cells in table.items()]
    print_table(["design", "weights", *options.networks], rows)


if __name__ == "__main__":
    main()
