"""The commands and their options. Nothing heavy is imported here, so that `--help` is instant."""

import argparse
import math
from collections.abc import Callable
from typing import Any

from jaxrec import __version__
from jaxrec.cli.options import NETWORK_FLAGS, user_path

TUNED_METHODS = ("dissipativity", "h2")
DEFAULT_GRAPHS = 20
_EXIT_STATUS = (
    "Exit status: 0 if every design converged, 1 if one did not or none could be simulated, 2 for bad input."
)


def parse(arguments: Any) -> argparse.Namespace:
    """`command` names the module that carries the command out."""
    parser = argparse.ArgumentParser(
        prog="jaxrec",
        description="Design certified local recommendation policies for social networks.",
        epilog="Try: jaxrec run paper --out results",
    )
    parser.add_argument("--version", action="version", version=f"jaxrec {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", dest="command", required=True)
    for add in (_add_run, _add_fit, _add_tune, _add_sweep, _add_inspect, _add_init, _add_verify):
        add(commands)
    return parser.parse_args(arguments)


def _add_run(commands: Any) -> None:
    parser = commands.add_parser(
        "run",
        help="design policies for a network, compare them and save them",
        description="Design policies, prove how near they are to the optimum, simulate and save "
        "them. Options replace the scenario's values.",
        epilog=_EXIT_STATUS,
    )
    _add_scenario_options(parser)
    parser.add_argument(
        "--methods",
        metavar="METHOD",
        nargs="+",
        help="such as sparse-riccati or h2; jaxrec inspect lists them all, and which fit the network",
    )
    parser.add_argument(
        "--goal",
        metavar="MEASURE=SHARE",
        action="append",
        help="engagement=0.8 keeps 80%% of it, with the least polarization; polarization=0.5 is the reverse",
    )
    parser.add_argument(
        "--move",
        metavar="WEIGHT",
        nargs="+",
        help="the weights that a goal may change; default: engagement polarization",
    )
    _add_machine_options(parser)


def _add_fit(commands: Any) -> None:
    parser = commands.add_parser(
        "fit",
        help="estimate the model from opinions observed through time, and write a scenario",
        description="Estimate influence, anchoring, topic coupling and beliefs, and responsiveness where "
        "recommendations were logged. --opinions names a table with the columns agent, time and value, and "
        "optionally topic, episode and recommendation.",
        epilog="Exit status: 0 if the fit converged, 1 if not, 2 for bad input.",
    )
    add = parser.add_argument
    add("source", metavar="NETWORK", help="a network file")
    add(
        "--out", metavar="DIR", type=user_path, required=True, help="a new folder, or one with an earlier fit"
    )
    add("--groups", metavar="COLUMN", help="a column of the agents' data; each group gets its own rates")
    add(
        "--beliefs",
        choices=("auto", "first", "estimated"),
        default="auto",
        help="the first opinions, or estimated; by default as the series' length and the data suggest",
    )
    add("--seed", metavar="N", type=int, default=0, help="selects what is held out, and the shuffled network")
    _add_network_options(parser, opinions="the observations: rows of agent, time and value")


def _add_tune(commands: Any) -> None:
    parser = commands.add_parser(
        "tune",
        help="tune a design's certificate weights, then compare and save as run does",
        description="Tune the certificate weights of one design, starting from the scenario's. Saves what "
        "run saves, with weights.json and history.csv. Repeat an interrupted command to resume it.",
        epilog=_EXIT_STATUS,
    )
    _add_scenario_options(parser)
    add = parser.add_argument
    add("--method", choices=TUNED_METHODS, help="default: the first of these that the scenario names")
    add("--objective", choices=("cost", "bound"), default="cost", help="what to lower (default: cost)")
    add("--max-steps", metavar="N", type=_positive(int), default=1000, help="default: %(default)s")
    add("--learning-rate", metavar="RATE", type=_positive(float), help="of Adam, on the weights' logarithms")


def _add_sweep(commands: Any) -> None:
    parser = commands.add_parser(
        "sweep",
        help="design and simulate over a grid of values or many graphs, and write sweep.csv and a report",
        description="Design and simulate afresh at every combination of the values given. Repeat an "
        "interrupted command to resume it.",
        epilog="Exit status: 0 if any point converged, 1 if none did, 2 for bad input.",
    )
    _add_scenario_options(parser)
    add = parser.add_argument
    add(
        "--vary",
        metavar="KEY=VALUES",
        action="append",
        default=[],
        help="such as cost.polarization=0:2:1000 (start:stop:count), cost.effort=1,2,5, or "
        "model.initial=starts.npy (a stack of arrays); repeat for a grid",
    )
    add("--methods", metavar="METHOD", nargs="+", help="default: the scenario's")
    add("--trajectories", action="store_true", help="also save every trajectory, in opinions.npy")
    add("--chunk", metavar="N", type=int, help="the points computed between saves")
    _add_ensemble_options(parser)
    _add_machine_options(parser)


def _add_inspect(commands: Any) -> None:
    parser = commands.add_parser(
        "inspect",
        help="show what a network file holds, and which methods fit it",
        description="Read a network as run would, and show what was found, what was assumed, and which "
        "methods fit its size.",
    )
    parser.add_argument("source", metavar="NETWORK", help="a network file, a scenario, or a built-in name")
    parser.add_argument("--json", action="store_true", help="print JSON")
    _add_network_options(parser)


def _add_init(commands: Any) -> None:
    parser = commands.add_parser(
        "init",
        help="write a commented scenario for a network, to edit",
        description="Write a scenario that runs as it stands, with each choice explained. Replaces no file.",
    )
    parser.add_argument("source", metavar="NETWORK", help="a network file")
    parser.add_argument(
        "--out", metavar="FILE", type=user_path, default="scenario.toml", help="default: %(default)s"
    )
    _add_network_options(parser)


def _add_verify(commands: Any) -> None:
    parser = commands.add_parser(
        "verify",
        help="check saved gains, certificates and proofs again",
        description="Check, from the folder alone, each saved gain against its mask and certificate, the "
        "saved bound and proved ratios, and that the offset settles at the optimal steady state.",
        epilog="Exit status: 0 if every check holds, 1 if one fails, 2 if the folder is missing, damaged or "
        "of a newer format.",
    )
    parser.add_argument("source", metavar="DIR", help="a folder that run or tune wrote")


def _add_scenario_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("source", metavar="SOURCE", help="a scenario (.toml), a network file, or a built-in: paper, karate")
    add("--out", metavar="DIR", type=user_path, required=True, help="a new folder, or one with results")
    add("--solver", help="native, cvxpy or admm")
    add(
        "--weights",
        help="how the certificate is split among clusters: free, strength, neutral, or a file from tune",
    )
    add("--clusters", help="edges, neighborhoods, capped-neighborhoods or central")
    _add_network_options(parser)


def _add_network_options(parser: argparse.ArgumentParser, **descriptions: str) -> None:
    group = parser.add_argument_group("reading the network")
    direction = group.add_mutually_exclusive_group().add_argument
    direction("--directed", action="store_const", const=True, help="whatever the file declares or suggests")
    direction("--undirected", action="store_const", const=False, dest="directed", help="likewise")
    for key, (flag, metavar, description) in NETWORK_FLAGS.items():
        group.add_argument(
            flag, dest=f"network.{key}", metavar=metavar, help=descriptions.get(key, description)
        )
    parser.add_argument(
        "--set",
        metavar="KEY=VALUE",
        action="append",
        default=[],
        help="any scenario key, as in cost.polarization=1 or model.beliefs=leaning; may be repeated",
    )


def _add_ensemble_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("other graphs on the same agents")
    either = group.add_mutually_exclusive_group().add_argument
    either("--networks", metavar="FILE", nargs="+", help="each is read as the scenario's own network is")
    either(
        "--family",
        help="blocks, small-world, preferential or erdos-renyi; give or vary a parameter as in "
        "--vary network.homophily=0.5:0.9:5",
    )
    add = group.add_argument
    add("--count", metavar="N", type=int, help=f"the graphs for each setting; default: {DEFAULT_GRAPHS}")
    add("--seed", metavar="N", type=int, help="selects the graphs; default: 0")


def _add_machine_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "across machines", "Run the same command on each; process 0 saves."
    ).add_argument
    add("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    add("--processes", metavar="N", type=int, help="how many there are")
    add("--process", metavar="I", type=int, help="which one this is, from 0")


def _positive(kind: type) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            if 0 < kind(text) < math.inf:
                return kind(text)
        except ValueError:
            pass
        noun = "whole number" if kind is int else "number"
        raise argparse.ArgumentTypeError(f"must be a {noun} above 0, not {text!r}")

    return parse
