"""`jaxrec inspect`: what a network file holds, and what was assumed in reading it."""

import argparse
import json
from typing import Any

from jaxrec.cli.options import overrides
from jaxrec.cli.progress import Reporter
from jaxrec.reading.inspection import describe_column, inspect
from jaxrec.reading.networks import read_files
from jaxrec.reading.scenarios.reader import read_settings


def execute(options: argparse.Namespace, reporter: Reporter) -> int:
    path, settings, notes = read_settings(options.source, overrides(options))
    reading = read_files(settings.network, path, allow_negative=True)
    found = inspect(reading, settings.model.topics or len(reading.opinions) or 1)
    found["notes"] = notes + found["notes"]
    print(json.dumps(found, indent=1) if options.json else _as_text(found))
    return 0


def _as_text(found: dict[str, Any]) -> str:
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
        "{follower} follows {followed}"
        if found["directed"]
        else "{follower} and {followed} follow each other"
    )
    if ties := [f"  {tie}, with weight {{weight:g}}".format(**each) for each in found["first_ties"]]:
        blocks.insert(1, ["first ties", *ties])
    blocks += [["assumed", *(f"  {note}" for note in found["notes"])]] if found["notes"] else []
    return "\n\n".join("\n".join(lines) for lines in blocks)
