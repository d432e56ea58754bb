"""`jaxrec inspect`: what a network file holds, and what was assumed in reading it."""

import argparse
import json
from typing import Any

from jaxrec.cli.options import add_network_options, overrides


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "inspect",
        help="show what a network file holds, and which methods fit it",
        description="Read a network as run would, and show what was found, what was assumed, and which "
        "methods fit its size.",
    )
    parser.add_argument("source", metavar="NETWORK", help="a network file, a scenario, or a built-in name")
    parser.add_argument("--json", action="store_true", help="print JSON")
    add_network_options(parser)
    parser.set_defaults(execute=execute)


def execute(options: argparse.Namespace) -> int:
    from jaxrec.reading.inspection import inspect
    from jaxrec.reading.networks import read_files
    from jaxrec.reading.scenarios.reader import read_settings

    path, settings, notes = read_settings(options.source, overrides(options))
    reading = read_files(settings.network, path, allow_negative=True)
    found = inspect(reading, settings.model.topics or len(reading.opinions) or 1)
    found["notes"] = notes + found["notes"]
    print(json.dumps(found, indent=1) if options.json else _as_text(found))
    return 0


def _as_text(found: dict[str, Any]) -> str:
    from jaxrec.reading.inspection import describe_column

    dropped = "{repeats:,} repeats, {self_loops:,} self-loops, {zero_weights:,} of weight 0".format(**found)
    weights = "none" if found["weight_range"] is None else "{:g} to {:g}".format(*found["weight_range"])
    sections = {
        "": {
            "format": found["format"],
            "agents": "{agents:,}, of which {isolated:,} isolated".format(**found),
            "edges": f"{found['edges']:,}, {'directed' if found['directed'] else 'undirected'}",
            "not counted": dropped,
            "weights": weights
            + f"; {found['negative_weights']:,} negative in the file" * bool(found["negative_weights"]),
            "components": "{components:,}, the largest of {largest_component:,} agents".format(**found),
            "largest degree": f"{found['largest_degree']:,}",
        },
        "attributes": {name: describe_column(column) for name, column in found["attributes"].items()},
        f"methods, with {found['topics']} topic{'s' * (found['topics'] > 1)}": found["methods"],
    }
    width = max(len(name) for entries in sections.values() for name in entries)
    blocks = [
        [title] * bool(title) + [f"  {name:{width}}  {text}" for name, text in entries.items()]
        for title, entries in sections.items()
        if entries
    ]
    tie = (
        "  {follower} follows {followed}"
        if found["directed"]
        else "  {follower} and {followed} follow each other"
    )
    if ties := [f"{tie}, with weight {{weight:g}}".format(**each) for each in found["first_ties"]]:
        blocks.insert(1, ["first ties", *ties])
    blocks += [["assumed", *(f"  {note}" for note in found["notes"])]] if found["notes"] else []
    return "\n\n".join("\n".join(lines) for lines in blocks)
