"""The report of a sweep."""

import pandas as pd

from jaxrec.report.figures import sweep_pictures
from jaxrec.report.page import Finding, Page, Table, inputs_of
from jaxrec.report.plots.sweeps import GRAPH, axis_keys, cost_column, varied_keys
from jaxrec.report.wording import MEANINGS, against, counted, excess, number
from jaxrec.simulation.measures import measures
from jaxrec.simulation.simulate import simulate
from jaxrec.studies.scenario import Scenario
from jaxrec.studies.sweep_grid import DISTURBANCE
from jaxrec.synthesis.methods.registry import METHODS, names_of


def sweep_page(scenario: Scenario, table: pd.DataFrame, title: str) -> Page:
    keys, solved = varied_keys(table), table[table.converged]
    # Costs for the scenario's own disturbance are not comparable with the others.
    excited = scenario.disturbance is not None or DISTURBANCE in keys
    disturbed = [name for name in table.method.unique() if excited and METHODS[name].takes_disturbance]
    warnings = failures(table) + [
        f"The cost of {method} is for the scenario's disturbance, so it cannot be compared with riccati's."
        for method in disturbed
    ]
    remarks = ["Every point is in sweep.csv. A key whose values are arrays is given by position, from 0."]
    tables = [Table("The methods", method_summary(table), remarks)]
    inputs = inputs_of(scenario) | {"Varied instead": ", ".join(keys)}
    if solved.empty:
        headline = "No point of the sweep has a design"
        return Page(title, inputs, scenario.notes, headline, [], tables, [], warnings)
    final = simulate(scenario.problem, horizon=scenario.horizon, samples=2).opinions[-1]
    idle = measures(scenario.problem.network, final, final)
    findings = [_range_of(name, solved, keys, float(idle[name])) for name in MEANINGS]
    shown = [key for key in axis_keys(table) if key != GRAPH]
    opening = [f"over {counted(table[GRAPH].nunique(), 'graph')}"] if GRAPH in keys else []
    opening += [f"as {' and '.join(shown)} {'varies' if len(shown) == 1 else 'vary'}"] * bool(shown)
    headline = ", ".join([opening[0][0].upper() + opening[0][1:], *opening[1:], ""]) + " and ".join(
        f"{finding.subject} {'ranges from' if ' to ' in finding.figure else 'stays at'} {finding.figure}"
        for finding in findings
    )
    comparable = solved[~solved.method.isin(disturbed)]
    on_platform = "weight_change" in table
    findings += [_proofs(table)] if on_platform else [_locality(comparable, keys), _certificates(table)]
    methods = [] if on_platform else list(comparable.dropna(subset=cost_column(table)).method.unique())
    pictures = sweep_pictures(table, methods if "riccati" in methods and len(methods) > 1 else ())
    return Page(title, inputs, scenario.notes, headline, findings, tables, pictures, warnings)


def _range_of(name: str, solved: pd.DataFrame, keys: list[str], idle: float) -> Finding:
    values = solved[f"final_{name}"]
    ends = list(dict.fromkeys(map(number, (values.min(), values.max()))))
    least, most = (_point(solved.loc[row], keys) for row in (values.idxmin(), values.idxmax()))
    same_plant = all(key.startswith(("cost.", "design.", "platform.")) for key in keys)
    text = f"With no intervention it is {number(idle)}{'' if same_plant else ', in the scenario as given'}. "
    if len(ends) > 1:
        text += f"It is least at {least}, and greatest at {most}. "
    return Finding(name, " to ".join(ends), f"{text}This is {MEANINGS[name]}, at the horizon.")


def _locality(solved: pd.DataFrame, keys: list[str]) -> Finding:
    costs = solved.pivot_table(cost_column(solved), keys, "method")
    ratios = pd.DataFrame()
    if "riccati" in costs:
        ratios = costs.drop(columns="riccati").div(costs.riccati, axis=0)[costs.riccati.notna()]
    if not ratios.notna().any(axis=None):
        remedy = "To see it, sweep riccati together with a local method."
        return Finding("the cost of locality", "not known", remedy)
    best = min(ratios, key=lambda method: (ratios[method].isna().sum(), ratios[method].max()))
    worst, failed = ratios[best].max(), ratios[best].isna().sum()
    text = f"At its worst point, {best} costs {against(worst, 'the best gain, which reads everyone')}."
    if GRAPH in keys:
        text += f" In the mean it costs {against(ratios[best].mean(), 'that gain')}."
    if failed:
        text += f" That leaves out {counted(failed, 'point')} at which it failed."
    return Finding("the cost of locality", f"up to {excess(worst)}", text, worst > 1.5 or failed > 0)


def _certificates(table: pd.DataFrame) -> Finding:
    rows = table[table.method.isin(names_of(lambda method: method.certificate_kind))]
    if rows.empty:
        return Finding("the certificates", "none", "These methods have none. Sweep dissipativity or h2.")
    held = int(rows.bound.notna().sum())
    text = "Each was checked. One that holds shows that its design is stable and costs at most its bound."
    return Finding("the certificates", f"{held:,} of {len(rows):,} hold", text, held < len(rows))


def _proofs(table: pd.DataFrame) -> Finding:
    proved, anywhere = table.weight_change.notna().sum(), (table.weight_change == float("inf")).sum()
    text = f"That is under the clipping and holding in force, and for {anywhere:,} of them on every network."
    return Finding("the proofs", f"{proved:,} of {len(table):,} stable", text, proved < len(table))


def method_summary(table: pd.DataFrame) -> list[list[str]]:
    """Headings, and a row for each method."""
    summary = [["method", "points", "converged", "least cost", "mean cost", "greatest cost"]]
    for method, rows in table.groupby("method", sort=False):
        costs = rows[cost_column(table)].dropna()
        ends = [number(cost, 6) if len(costs) else "-" for cost in (costs.min(), costs.mean(), costs.max())]
        summary.append([str(method), f"{len(rows):,}", f"{rows.converged.sum():,}", *ends])
    return summary


def failures(table: pd.DataFrame) -> list[str]:
    """How many rows failed, and why the first did."""
    failed = table[~table.converged]
    return [
        f"{len(failed):,} of {len(table):,} rows failed. First, "
        f"{row.method} at {_point(row, varied_keys(table))}: "
        f"{row.reason}"
        for _, row in failed.head(1).iterrows()
    ]


def _point(row: pd.Series, keys: list[str]) -> str:
    return ", ".join(
        row["file"] if key == GRAPH and "file" in row else f"{key} = {row[key]:g}" for key in keys
    )
