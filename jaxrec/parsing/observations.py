"""Opinions observed through time: a row for each agent, time and value, and perhaps topic and episode."""

import dataclasses
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxrec.errors import InputError
from jaxrec.parsing.formats.headers import is_row_number_heading
from jaxrec.parsing.node_table import plain_ids, table_rows
from jaxrec.parsing.source import Source
from jaxrec.parsing.tables.cells import ID_NAMES, MISSING, TIMES, cell_text, is_number, plain_name
from jaxrec.parsing.tables.rows import Rows
from jaxrec.parsing.times import Fault, as_times

# Each role's headings. The first settles it; of the others there may be only one.
_HEADINGS = {
    "agent": ("agent", *(name for name in ID_NAMES if name not in ("agent", "id")), "person"),
    "time": TIMES,
    "value": ("value", "opinion"),
    "topic": ("topic",),
    "episode": ("episode",),
    "recommendation": ("recommendation", "recommendations", "recommended", "shown"),
}
_LAYOUT = "Give the columns agent, time and value, and if need be topic, episode and recommendation."


@dataclass(frozen=True, eq=False)
class Observations:
    """One entry for each row. Agents are places in the network; a blank value or recommendation is NaN.

    Attributes:
        topics, episodes: the labels of those numbers. Without a column of topics there is one, with no name.
        unit: that of the times, if it is known.
    """

    agent: np.ndarray
    time: np.ndarray
    topic: np.ndarray
    episode: np.ndarray
    value: np.ndarray
    recommendation: np.ndarray
    topics: tuple[str, ...]
    episodes: tuple[str, ...]
    unit: str


def read_observations(source: Source, agents: Sequence[Hashable]) -> Observations:
    """From a file or a DataFrame. What was assumed goes to the source's notes."""
    table, unused, fault = _from_file(source) if source.frame is None else _from_frame(source)
    if table.empty:
        raise source.error(f"it holds no observation. {_LAYOUT}")
    if unused:
        source.note(f"these columns are not used: {', '.join(unused)}.")
    if "date" in table:
        clock = table["time"].astype(str)
        if clock.str.fullmatch(r"\d{1,2}:\d{2}.*").all():
            table = table.assign(time=table["date"].astype(str) + " " + clock)
        elif table.groupby("time")["date"].nunique().max() > 1 and "episode" not in table:
            raise source.error(
                "the same time stands beside several dates. Join the two in one column, or remove one."
            )
    time, unit = as_times(table["time"], fault, source.note)
    (topic, topics), (episode, episodes) = (_labels(table, role, fault) for role in ("topic", "episode"))
    value, shown = (_numbers(table, role, fault) for role in ("value", "recommendation"))
    agent = _places(table["agent"], agents, fault)
    moment = pd.factorize(time)[0]
    keys = ((moment.astype(np.int64) * len(agents) + agent) * len(topics) + topic) * len(episodes) + episode
    twice = np.zeros(len(keys), bool)
    for given in (~np.isnan(value), ~np.isnan(shown)):
        twice[given] |= pd.Series(keys[given]).duplicated().to_numpy()
    if len(repeats := np.flatnonzero(twice)):
        if unused:
            raise fault(
                repeats[0],
                f"agent {agents[agent[repeats[0]]]!r} has a second value at one time. If {unused[0]} tells "
                "them apart, call that column topic or episode. To have them averaged, remove it.",
            )
        source.note(f"averaged {len(repeats):,} further rows of an agent at one time.")
    return Observations(agent, time, topic, episode, value, shown, topics, episodes, unit)


def _roles(source: Source, header: Sequence[str]) -> tuple[dict[str, int], list[str]]:
    """Each role's column, and the headings of the others."""
    names, roles = [plain_name(name) for name in header], {}
    for role, headings in _HEADINGS.items():
        choices = [[role], headings, ["id"] * (role == "agent")]
        found = next(
            filter(None, ([at for at, name in enumerate(names) if name in wanted] for wanted in choices)), []
        )
        if len(found) > 1:
            raise source.error(
                f"both {header[found[0]]!r} and {header[found[1]]!r} could hold the {role}. Call just one "
                f"{role}."
            )
        if found:
            roles[role] = found[0]
        elif role in ("agent", "time", "value"):
            raise source.error(f"it has no column {role}, only {', '.join(map(repr, header))}. {_LAYOUT}")
    if names[roles["time"]] == "time" and "date" in names:
        roles["date"] = names.index("date")
    others = [name for at, name in enumerate(header) if at not in roles.values()]
    return roles, [name for name in others if not is_row_number_heading(name)]


def _from_frame(source: Source) -> tuple[pd.DataFrame, list[str], Fault]:
    frame = source.frame
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"must be a DataFrame or a path, not {type(frame).__name__}.", argument="observations"
        )
    frame = frame.reset_index(drop=not set(frame.index.names) - {None, *frame.columns})
    roles, unused = _roles(source, list(map(str, frame.columns)))
    table = pd.DataFrame({role: frame.iloc[:, column] for role, column in roles.items()})
    return (
        table,
        unused,
        lambda row, message: InputError(f"In row {row} of the observations (from 0), {message}"),
    )


def _from_file(source: Source) -> tuple[pd.DataFrame, list[str], Fault]:
    rows = table_rows(source)
    header = rows.row(0)
    unused: list[str]
    named = plain_name(header[0]) in (*ID_NAMES, "person")
    if not named and (
        is_number(header[-1]) or (header[-1].lower() in MISSING and any(map(is_number, header)))
    ):
        if len(header) != 3:
            raise rows.error(0, f"with no header there must be three columns, not {len(header)}. {_LAYOUT}")
        source.note("it has no header, so its columns are taken as agent, time and value.")
        body, roles, unused = rows, {"agent": 0, "time": 1, "value": 2}, []
    else:
        body, (roles, unused) = rows.body(), _roles(source, header)
    table: dict[str, Any] = {role: body.columns[column] for role, column in roles.items()}
    table["agent"] = plain_ids(table["agent"])
    table |= {role: _cells(body, roles[role]) for role in ("value", "recommendation") if role in roles}
    if all(is_number(text) and text.count(".") != 2 for text in set(table["time"])):
        table["time"] = body.numbers(roles["time"])
    return pd.DataFrame(table), unused, body.error


def _cells(body: Rows, column: int) -> np.ndarray:
    """The other columns stay, since they may show which mark is decimal."""
    texts = ["" if text.lower() in MISSING else text for text in body.columns[column]]
    return dataclasses.replace(body, columns=[texts, *body.columns]).numbers(0, blank=np.nan)


def _numbers(table: pd.DataFrame, role: str, fault: Fault) -> np.ndarray:
    if role not in table:
        return np.full(len(table), np.nan)
    values = pd.to_numeric(table[role], errors="coerce").to_numpy(float, na_value=np.nan)
    for row in np.flatnonzero(
        ~np.isfinite(values) & (table[role].notna() & (table[role] != "")).to_numpy(bool, na_value=False)
    )[:1]:
        raise fault(
            row, f"the {role} {str(table[role].iloc[row])!r:.60} is no finite number. Leave a gap blank."
        )
    return values


def _labels(table: pd.DataFrame, role: str, fault: Fault) -> tuple[np.ndarray, tuple[str, ...]]:
    """Numbers are put in their order, and names in that of their first rows."""
    if role not in table:
        return np.zeros(len(table), int), ("",)
    codes, found = pd.factorize(table[role].replace("", None))
    for row in np.flatnonzero(codes < 0)[:1]:
        raise fault(row, f"the {role} is blank. Give every row one.")
    labels = [cell_text(label) for label in found.tolist()]
    numbers = pd.to_numeric(pd.Series(labels), errors="coerce")
    spelled = pd.Series([" ".join(label.casefold().split()) for label in labels])
    for later in np.flatnonzero((same := numbers if numbers.notna().all() else spelled).duplicated())[:1]:
        pair = f"{labels[int((same == same[later]).argmax())]!r} and {labels[later]!r}"
        raise fault(
            int((codes == later).argmax()),
            f"the {role}s {pair} could be one, or two. Write them alike, or more unlike.",
        )
    order = np.argsort(numbers.to_numpy(), kind="stable") if numbers.notna().all() else np.arange(len(labels))
    return np.argsort(order)[codes], tuple(labels[place] for place in order)


def _places(column: pd.Series, agents: Sequence[Hashable], fault: Fault) -> np.ndarray:
    codes, ids = pd.factorize(column.replace("", None))
    for row in np.flatnonzero(codes < 0)[:1]:
        raise fault(row, "the agent is blank. Give every row an id.")
    known: dict[Any, int] = dict(zip(agents, range(len(agents)), strict=True))
    if not all(agent in known for agent in ids.tolist()):
        known = {cell_text(agent): place for agent, place in known.items()}
        ids = pd.Index(list(map(cell_text, ids.tolist())), object)
    places = np.array([known.get(agent, -1) for agent in ids.tolist()])[codes]
    for row in np.flatnonzero(places < 0)[:1]:
        strangers = len(np.unique(codes[places < 0]))
        raise fault(
            row,
            f"agent {cell_text(ids[codes[row]])} is not in the network ({strangers:,} of the {len(ids):,} "
            f"ids are not), whose ids begin {', '.join(map(str, agents[:3]))}. Use the same ids in both, "
            "remove those rows, or add agents without ties through network.nodes.",
        )
    return places
