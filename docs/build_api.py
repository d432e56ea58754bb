"""Writes api.md from the docstrings: `make docs`. Fails on an argument or an example that is missing."""

import inspect
import re
from functools import reduce
from pathlib import Path
from typing import Any

import griffe

import jaxrec

PAGE = Path(__file__).with_name("api.md")
# Each public name, with those of its members that are public too.
SECTIONS = {
    "Describing a problem": (
        "Network agents size weights to_scipy",
        "read_network",
        "Cost",
        "Problem network agents topics states ideal linear replace table reduced",
        "Dynamics drift forcing influence responsiveness equilibrium",
        "BoundedConfidence",
        "Backfire",
        "Saturating",
        "AbstractResponse factor",
        "Structure clusters",
        "Weights neutral strength given",
        "read_scenario",
        "Scenario",
    ),
    "From data and a goal": (
        "fit",
        "Fit draws",
        "save_fit",
        "meet_goal",
        "Bargain",
        "robustness",
        "Robustness wins spread",
    ),
    "Training and running a policy": (
        "train",
        "Training",
        "deploy",
        "Deployment init step export",
        "gym_environment",
        "state_space",
    ),
    "Designing": (
        "synthesize",
        "Design agents converged",
        "Status reason",
        "Controller agents from_gain signal gain sparse_gain signal_pattern recommendation_pattern "
        "agents_read",
        "NativeSolver",
        "AdmmSolver",
        "CvxpySolver",
        "Given",
        "AbstractMethod propose prepare gain certificate pace",
        "Task structure weights steady_state proposal",
        "Proposal",
        "AbstractCertificate check files from_files",
    ),
    "Judging": (
        "long_run_cost",
        "optimality",
        "Optimality",
        "lower_bound",
        "LowerBound",
        "exact_cost",
        "estimate_cost",
        "excess_cost",
        "steady_state",
        "consensus_steady_state",
        "simulate",
        "Trajectory agents converged total_cost",
        "closed_loop",
    ),
    "On a platform": (
        "Platform",
        "choose_reach",
        "Reach",
        "PlatformPolicy",
        "stability",
        "Stability",
        "AbstractPolicy recommend start rate",
    ),
    "Studies": ("compare", "tune", "Tuning", "sweep", "random_networks"),
    "Files": ("save_results", "load_results", "verify", "save_weights", "read_weights"),
    "Plots": ("plot", *(f"plot.{name}" for name in jaxrec.plot.__all__)),
    "For any plant": ("lyapunov", "riccati", "structured_lqr"),
    "Errors": (
        "JaxrecError",
        "InputError",
        "AssumptionError",
        "TooLargeError",
        "ConvergenceError",
        "JaxrecWarning",
    ),
}
# Users get these from jaxrec, or subclass them, and do not call their constructors.
NOT_CONSTRUCTED = (
    "Design",
    "Status",
    "Controller",
    "Trajectory",
    "Tuning",
    "Fit",
    "Bargain",
    "Robustness",
    "Reach",
    "PlatformPolicy",
    "Stability",
    "AbstractMethod",
    "AbstractCertificate",
    "AbstractPolicy",
)
OPENING = """\
# The Python API

These names are public, and programs that use them will keep working. Everything reached by a deeper import
may change. `make docs` builds this page from the docstrings.

{contents}

The examples go on from this one, with a file `ties.csv`:

<!-- file: ties.csv -->
```text
source,target
ann,bob
bob,cy
```

```python
import diffrax
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pandas as pd
import jaxrec

problem = jaxrec.Problem(nx.star_graph(4))
structure = jaxrec.Structure(problem)
design = jaxrec.synthesize(problem)
```
"""


def page() -> str:
    contents = "\n".join(f"- [{title}](#{title.lower().replace(' ', '-')})" for title in SECTIONS)
    parts = [OPENING.format(contents=contents)]
    for title, entries in SECTIONS.items():
        parts.append(f"## {title}\n")
        for name, *members in map(str.split, entries):
            parts += _entry(name, "###")
            parts += [part for member in members for part in _entry(f"{name}.{member}", "####")]
    return "\n".join(parts)


def _entry(name: str, level: str) -> list[str]:
    thing = inspect.unwrap(reduce(getattr, name.split("."), jaxrec))
    is_error = inspect.isclass(thing) and issubclass(thing, Exception)
    called = callable(thing) and name not in NOT_CONSTRUCTED and not is_error
    signature = _signature(thing) if called else inspect.Signature()
    parts, described, has_example = [f"{level} `{name}{signature if called else ''}`\n"], set(), False
    # Arguments that share a description are one word to the parser.
    text = re.sub(
        r"(?m)^    \w+(, \w+)+:", lambda names: names[0].replace(", ", ","), inspect.getdoc(thing) or ""
    )
    for section in griffe.Docstring(text).parse("google", warnings=False):
        if isinstance(section, griffe.DocstringSectionText):
            parts.append(f"{section.value}\n")
        elif isinstance(section, griffe.DocstringSectionAdmonition):
            has_example = True
            parts.append(f"```python\n{section.value.contents}\n```\n")
        elif isinstance(section, griffe.DocstringSectionReturns):
            parts.append(f"Returns: {' '.join(line.description for line in section.value)}\n")
        else:
            rows = {getattr(row, "name", None) or row.annotation: row.description for row in section.value}
            described |= {argument for names in rows for argument in names.split(",")}
            heading = {"parameters": "argument", "attributes": "attribute"}.get(section.kind.value, "raises")
            lines = [
                f"| `{names.replace(',', '`, `')}` | {' '.join(text.split())} |"
                for names, text in rows.items()
            ]
            parts.append("\n".join([f"| {heading} | meaning |", "| --- | --- |", *lines, ""]))
    lacking = [argument for argument in signature.parameters if argument not in described]
    lacking += ["a description"] * (len(parts) == 1)
    lacking += ["an example"] * (called and level == "###" and not has_example)
    if lacking:
        raise SystemExit(f"The docstring of {name} lacks {', '.join(lacking)}.")
    return parts


def _signature(thing: Any) -> inspect.Signature:
    """Names and defaults only: the descriptions say more than the annotations."""
    parameters = inspect.signature(thing).parameters.values()
    return inspect.Signature(
        [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    )


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
