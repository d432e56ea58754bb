"""A report as one HTML file, with its pictures inside it. The template escapes all text."""

import base64
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import jinja2
import matplotlib.style

from jaxrec import __version__
from jaxrec.model.cost import describe_cost, value_range
from jaxrec.model.dynamics import RATES, Dynamics
from jaxrec.model.platform import describe_platform
from jaxrec.model.response import describe_response
from jaxrec.report.figures import Picture
from jaxrec.report.wording import counted
from jaxrec.structure.weights import Weights
from jaxrec.studies.outcome import describe
from jaxrec.studies.scenario import NOT_DATA, Scenario
from jaxrec.synthesis.methods.registry import resolve_method

REPORT = "report.html"
_LISTED_BLOCKS = 12


@dataclass(frozen=True)
class Finding:
    """One part of the answer: a question's subject, a figure at a glance, and the answer in words."""

    subject: str
    figure: str
    text: str
    alarming: bool = False


@dataclass(frozen=True)
class Table:
    """Text in rows, of which the first holds the headings."""

    title: str
    rows: Sequence[Sequence[str]]
    remarks: Sequence[str] = ()


@dataclass(frozen=True)
class Page:
    title: str
    inputs: Mapping[str, str]
    notes: Sequence[str]
    headline: str
    findings: Sequence[Finding]
    tables: Sequence[Table]
    pictures: Iterable[Picture]
    warnings: Sequence[str] = ()

    def html(self) -> bytes:
        loader = jinja2.PackageLoader("jaxrec.report", "")
        environment = jinja2.Environment(
            loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
        )
        images = [(picture, base64.b64encode(picture.rendered()).decode()) for picture in self.pictures]
        cautions = [*(note for note in self.notes if note in NOT_DATA), *self.warnings]
        text = environment.get_template("page.html").render(
            page=self, images=images, cautions=cautions, version=__version__
        )
        return text.encode("utf-8", "replace")


def inputs_of(scenario: Scenario) -> dict[str, str]:
    problem, structure = scenario.problem, scenario.structure
    blocks, names = structure.blocks, ""
    if len(blocks) <= _LISTED_BLOCKS and len(blocks) < problem.network.size:
        names = f": {', '.join(map(str, blocks.labels))}"
    split = "fixed weights" if isinstance(scenario.weights, Weights) else "a free split"
    clusters = f"{counted(len(structure.cover), 'cluster')}, with {split}"
    network = f"{counted(problem.network.size, 'agent')} and {counted(len(problem.network.edges), 'tie')}"
    dynamics, own = problem.dynamics, type(problem.dynamics) is not Dynamics
    certified = any(resolve_method(method).certificate_kind for method in scenario.methods)
    return {
        "Network": f"{network}, each direction counted",
        "Topics": str(problem.topics),
        "Dynamics": f"your own {type(dynamics).__name__}" if own else "the paper's",
        "Response to recommendations": describe_response(dynamics.response),
        "Response to peers": describe_response(dynamics.peers),
        **{name.capitalize(): value_range(getattr(dynamics, name)) for name in RATES},
        "Cost weights": describe_cost(problem.cost),
        "Exposure groups": f"{len(problem.groups):,}",
        "Blocks": f"{len(blocks):,}, of at most {counted(blocks.sizes.max(), 'agent')}{names}",
        **({"Certificate": clusters} if certified else {}),
        "Platform": describe_platform(problem.with_bound_platform().constraints),
        "Simulated": f"up to time {scenario.horizon:g}",
    }


def report_file(page: Callable[[], Page], warn: Callable[[str], None]) -> dict[str, bytes]:
    """The report under its name; or nothing, since a picture that fails must not cost the results."""
    try:
        # A user's own settings, such as text.usetex, are for their own figures.
        with matplotlib.style.context("default"):
            return {REPORT: page().html()}
    except Exception as error:
        warn(f"There is no report, since drawing it failed: {describe(error)}")
        return {}
