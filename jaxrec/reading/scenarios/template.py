"""A commented scenario for a network, to be edited."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxrec.model.cost import Cost
from jaxrec.reading.inspection import describe_column
from jaxrec.reading.networks import Reading
from jaxrec.studies.scenario import default_methods

_COSTS = {
    "engagement": "rewards recommendations that agree with opinions",
    "polarization": "penalizes extreme opinions",
    "deviation": "penalizes moving opinions from where they would settle alone",
    "effort": "penalizes strong recommendations",
    "mismatch": "penalizes recommendations far from opinions",
    "coherence": "penalizes unlike recommendations to neighbours within a group",
}
GOAL = ["[goal]", "# engagement = 0.8  # keep this share of it, and lower polarization as far as possible"]
_PLATFORM = (
    ("limits", [-0.5, 0.5], "the lowest and highest recommendation"),
    ("reach", 1, "how many agents get recommendations; or a list of ids, or a column"),
    ("knows_beliefs", False, "the policy then learns them from the opinions"),
    ("interval", 0.05, "the time for which a recommendation is held"),
)


def scenario_text(reading: Reading, found: Mapping[str, Any], folder: Path) -> str:
    """A scenario that runs as it stands, if it is saved in `folder`.

    Args:
        found: what `inspect` says of the reading.
    """
    columns = found["attributes"]
    whole = {
        name: column for name, column in columns.items() if not column["missing"] and name.lower() != "id"
    }
    sections = [
        [f"# {found['agents']:,} agents and {found['edges']:,} edges. Paths are relative to this file."]
        + [f"# {_one_line(note)}" for note in reading.notes],
        ["[network]", *_network(reading, found, folder)],
        ["# The agents have these columns:"] * bool(columns)
        + [f"#   {_one_line(f'{name}: {describe_column(column)}')}" for name, column in columns.items()],
        ["[model]", *_model(whole, reading.opinions)],
        [
            "[cost]",
            *(entry(term, getattr(Cost(), term), remark) for term, remark in _COSTS.items()),
            _groups(whole),
        ],
        GOAL,
        [
            "[platform]",
            *(f"# {entry(*parts)}" for parts in _PLATFORM),
        ],
        [
            "[structure]",
            entry("mask", "neighbors", "whose opinions a policy may read: neighbors, own or two-hop"),
            "# " + entry("max_read", 10, "the most others that an agent's policy reads; jaxrec picks which"),
            entry("clusters", "edges", "how the certificate is split: edges, neighborhoods or central"),
            entry("weights", "free", "or strength, neutral, or a file from jaxrec tune"),
        ],
        [
            "[design]",
            "# "
            + entry(
                "methods", ["sparse-riccati", *default_methods(found["agents"])], "also polished, truncated"
            ),
        ],
        ["[simulation]", entry("horizon", 10.0, "the end time")],
    ]
    return "\n\n".join("\n".join(lines) for lines in sections if lines) + "\n"


def _network(reading: Reading, found: Mapping[str, Any], folder: Path) -> list[str]:
    keys = reading.keys
    explained = {
        "directed": (found["directed"], ""),
        "arrow": (keys.arrow, 'an edge from a to b means that a "follows" b, or that a "influences" b'),
        "normalize": (keys.normalize, '"rows" makes each agent\'s weights sum to one'),
    }
    if found["negative_weights"]:
        remark = f'"drop" leaves out {found["negative_weights"]:,} edges, and "keep" takes them as distrust'
        explained["negative"] = "keep" if keys.negative == "keep" else "drop", remark
    given = keys.model_dump(exclude_defaults=True)
    given |= {
        name: _relative(given[name], folder) for name in ("edges", "nodes", "opinions") if name in given
    }
    lines = [entry(name, value) for name, value in given.items() if name not in explained]
    lines += [
        "# " + entry("nodes", "agents.csv", "a table with a row for each agent, joined by its column id")
    ] * (keys.nodes is None)
    return lines + [entry(name, *parts) for name, parts in explained.items()]


def _model(columns: Mapping[str, Any], averaged: list[str]) -> list[str]:
    lines = [
        entry("anchoring", 0.3, "how strongly agents hold to their beliefs"),
        entry("influence", 1.0, "a factor on the ties' weights; jaxrec fit estimates these from opinions"),
        entry("responsiveness", 1.0, "how strongly a recommendation pulls"),
        "# " + entry("response", "bounded-confidence", "if people resist distant content; or backfire"),
        "# " + entry("response_width", 0.3, "the distance from which they do"),
    ]
    if averaged:
        return [*lines, entry("beliefs", averaged, "one column a topic")]
    likely = [
        name
        for name, column in columns.items()
        if (max(map(abs, column["range"])) <= 1 if column["range"] else column["values"])
    ]
    lines.append(
        "# "
        + entry("beliefs", likely[:1] or ["opinion"], "one column a topic; random draws until this is set")
    )
    if likely and columns[likely[0]]["kind"] == "text":
        scores = ", ".join(f"{_value(category)} = 0" for category in columns[likely[0]]["values"])
        lines.append(f"# categories = {{ {scores} }}  # give each a number from -1 to 1")
    return [
        *lines,
        "# "
        + entry("coupling", [[0.8, 0.2], [0.2, 0.8]], "how topics draw on each other, if there are several"),
    ]


def _groups(columns: Mapping[str, Any]) -> str:
    likely = next((name for name, column in columns.items() if column["values"]), "community")
    return "# " + entry("groups", likely, "the column of exposure groups; without it each agent is alone")


def entry(key: str, value: Any, remark: str = "") -> str:
    return f"{key} = {_value(value)}" + (f"  # {remark}" if remark else "")


def _value(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _one_line(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def _relative(path: str, folder: Path) -> str:
    try:
        return Path(os.path.relpath(os.path.realpath(path), folder.resolve())).as_posix()
    except ValueError:  # another drive
        return Path(path).absolute().as_posix()
