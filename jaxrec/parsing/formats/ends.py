"""Which two columns of a table hold the ends of its edges, judged by what the columns hold.

The first two that could hold ids are taken only if no other pair accounts for the table as well.
"""

import math
import operator
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, pairwise

from jaxrec.errors import InputError
from jaxrec.parsing.formats.edge_data import WEIGHTS, listed
from jaxrec.parsing.formats.headers import is_row_number_heading, named_ends
from jaxrec.parsing.tables.cells import (
    MISSING,
    SPREADSHEET_ERROR,
    TIMES,
    are_calendar_numbers,
    are_unix_times,
    counts_rows,
    is_date,
    is_number,
    plain_name,
)
from jaxrec.parsing.tables.rows import Rows

_SAMPLE, _MOST_CANDIDATES = 1000, 8
_FRACTION = re.compile(r"[+−-]?[0-9]*[.,][0-9]*[1-9][0-9]*|[+−-]?[0-9.,]+[eE]-[0-9]*[1-9][0-9]*")
# Two columns draw on one set of ids if they share this much of all that they hold, and seldom in one row.
_SHARED, _CLEARLY_SHARED, _MOST_LOOPS = 0.3, 0.5, 0.03
# With fewer rows, or fewer values, columns of small numbers overlap by chance.
_TELLING = 5
# A survey's scale has no more steps than this.
_MOST_ANSWERS = 11


@dataclass(frozen=True, eq=False)
class Column:
    place: int
    heading: str
    texts: Sequence[str]

    def __str__(self) -> str:
        return repr(self.heading) if self.heading else f"column {self.place + 1}"

    @cached_property
    def values(self) -> set[str]:
        return set(self.texts)

    @cached_property
    def sample(self) -> Sequence[str]:
        """The first cells that are not missing, if there are any."""
        top = self.texts[:_SAMPLE]
        return [
            text for text in top if text.lower() not in MISSING and not SPREADSHEET_ERROR.match(text)
        ] or top

    @cached_property
    def share_of_numbers(self) -> float:
        return sum(map(is_number, self.sample)) / len(self.sample)

    @cached_property
    def is_clock(self) -> bool:
        """Whether it holds dates, or seconds or milliseconds since 1970."""
        if all(map(is_date, sample := self.sample)):
            return True
        return are_unix_times(sample) and all(
            1e8 < (time := float(text[:30])) < 2.2e9 or 1e11 < time < 2.2e12 for text in sample
        )

    @cached_property
    def step(self) -> int:
        """If it holds whole numbers that never fall, the unit in which they rise; else 0."""
        if not all(text.isascii() and text.isdecimal() and len(text) < 20 for text in self.values):
            return 0
        rises = [after - before for before, after in pairwise(map(int, self.texts))]
        return math.gcd(*rises) if min(rises, default=0) >= 0 else 0

    @property
    def is_time(self) -> bool:
        regular = len(self.values) > 2 and self.step >= 10
        return self.is_clock or are_calendar_numbers(self.texts) or regular


@dataclass(frozen=True, eq=False)
class _Pair:
    first: Column
    second: Column

    @cached_property
    def shared(self) -> float:
        both = len(self.first.values & self.second.values)
        return both / (len(self.first.values) + len(self.second.values) - both)

    @cached_property
    def loops(self) -> float:
        return sum(map(operator.eq, self.first.texts, self.second.texts)) / len(self.first.texts)

    @property
    def places(self) -> tuple[int, int]:
        return self.first.place, self.second.place

    @property
    def is_text(self) -> bool:
        return max(self.first.share_of_numbers, self.second.share_of_numbers) < 0.5

    @property
    def is_mixed(self) -> bool:
        """Whether one holds only numbers and the other none."""
        return abs(self.first.share_of_numbers - self.second.share_of_numbers) == 1 and not self.shared

    @property
    def never_falls(self) -> bool:
        """Whether both hold numbers and the second is never the less, as with a start and an end."""
        ends = zip(self.first.texts, self.second.texts, strict=True)
        return self.first.share_of_numbers == 1 and all((len(a), a) <= (len(b), b) for a, b in ends)

    @cached_property
    def repeats(self) -> float:
        return 1 - len(set(zip(self.first.texts, self.second.texts, strict=True))) / len(self.first.texts)

    @property
    def is_simple(self) -> bool:
        """Whether, as edges, it has no self-loop and few repeats."""
        return not self.loops and self.repeats < 0.1


def find_ends(body: Rows, header: Sequence[str] | None) -> tuple[int, int]:
    """The columns of the source and the target. Raises if none fit, or if two pairs do."""
    columns = [
        Column(place, header[place] if header else "", texts) for place, texts in enumerate(body.columns)
    ]
    if body.source.keys.columns is not None:
        return _stated(body, columns)
    if header and (named := named_ends(header)):
        return _confirmed(body, columns, _Pair(*(columns[place] for place in named))).places
    usual, *others = (_Pair(*pair) for pair in combinations(_candidates(body, columns), 2))
    chosen = _weighed(body, usual, others)
    _check(body, chosen)
    _check_comment(body, columns, chosen)
    if header:
        body.source.note(
            f"took the first row as a header, with edges from {chosen.first} to {chosen.second}."
        )
    elif chosen.places != (0, 1):
        body.source.note(
            f"took the edges to run from {chosen.first} to {chosen.second}. For others, set network.columns."
        )
    return chosen.places


def _confirmed(body: Rows, columns: list[Column], named: _Pair) -> _Pair:
    """The columns that are named as ends, unless `from` and `to` say when a tie starts and stops."""
    _check_comment(body, columns, named)
    rest = [column for column in columns[:_MOST_CANDIDATES] if column.place not in named.places]
    rest = [
        column
        for column in rest
        if not is_row_number_heading(column.heading) and plain_name(column.heading) not in WEIGHTS
    ]
    timed = named.first.is_time and named.second.is_time
    if len(rest) < 2 or not (timed or (plain_name(named.first.heading) == "from" and named.never_falls)):
        return named
    for pair in (_Pair(*pair) for pair in combinations(rest, 2)):
        # Beside the ids there may stand their names.
        renames = len(
            {
                *zip(named.first.texts, pair.first.texts, strict=True),
                *zip(named.second.texts, pair.second.texts, strict=True),
            }
        ) == len(named.first.values | named.second.values)
        if (
            pair.loops <= _MOST_LOOPS
            and (pair.shared >= _SHARED or is_date(named.first.texts[0]))
            and not renames
        ):
            if not (timed or pair.is_text or len(body) >= _TELLING):
                continue
            if not timed:
                raise _question(body, named, pair)
            body.source.note(
                f"took {named.first} and {named.second} for times, and edges to run from {pair.first} to "
                f"{pair.second}."
            )
            return pair
    return named


def _check_comment(body: Rows, columns: list[Column], chosen: _Pair) -> None:
    """A comment is believed over the first two columns only if the rows bear it out."""
    first = _Pair(*columns[:2])
    if body.commented and set(chosen.places) != {0, 1} and first.shared > chosen.shared and not first.loops:
        raise _question(body, first, chosen)


def _stated(body: Rows, columns: list[Column]) -> tuple[int, int]:
    wanted, places = body.source.keys.columns or [], []
    for name in wanted:
        found = [name - 1] if isinstance(name, int) else [own.place for own in columns if own.heading == name]
        found = found or [
            own.place for own in columns if own.heading and plain_name(own.heading) == plain_name(str(name))
        ]
        places += found if len(found) == 1 and found[0] < len(columns) else []
    if len(set(places)) < 2:
        held = (
            listed([column.heading for column in columns])
            if columns[-1].heading
            else f"{len(columns)} without names"
        )
        raise body.source.error(f"network.columns is {wanted}, but its columns are {held}. Name two of them.")
    return places[0], places[1]


def _candidates(body: Rows, columns: list[Column]) -> list[Column]:
    """The first few columns that could hold ids."""
    reasons, columns = {}, columns[: 4 * _MOST_CANDIDATES]
    for column in columns:
        name, sample = plain_name(column.heading), column.sample
        fractions = set(filter(_FRACTION.fullmatch, sample))
        # Edges also run from s to t, and from v to w.
        name = "" if column.share_of_numbers < 0.5 or (len(name) == 1 and column.place == 1) else name
        if name in TIMES or all(map(is_date, sample)):
            reasons[column] = "times"
        elif name in WEIGHTS or body.source.keys.weight in (column.place + 1, column.heading or 0.5):
            reasons[column] = "weights"
        elif sample[0].startswith("{") or (
            len(columns) > 2 and column.texts.count("") > len(column.texts) / 2
        ):
            reasons[column] = "no ids"
        # Ids such as 0704.0001 stand in both columns.
        elif sum(text in fractions for text in sample) > len(sample) / 2 and (
            column.place > 1 or fractions.isdisjoint(columns[1 - column.place].values)
        ):
            reasons[column] = "fractions"
    left = [column for column in columns if column not in reasons]
    if len(left) < 2:
        held = ", and ".join(f"{column} holds {reason}" for column, reason in list(reasons.items())[:4])
        raise _unclear(body, f"no two columns could hold the ends of edges: {held}")
    first, has_header = left[0], bool(columns[-1].heading)
    if len(left) > 2 and first.place == 0 and has_header and is_row_number_heading(first.heading):
        left = left[first.heading in ("", "#") or counts_rows(first.texts) :]
    clocks = [column for column in left[:2] if column.is_clock]
    if len(clocks) == 1 and len(left) > 2 and not _Pair(*left[:2]).shared:
        left.remove(clocks[0])
    return left[:_MOST_CANDIDATES]


def _weighed(body: Rows, usual: _Pair, others: list[_Pair]) -> _Pair:
    rivals = [pair for pair in others if pair.shared >= _SHARED and pair.loops <= _MOST_LOOPS]
    rivals = [pair for pair in rivals if usual.first.is_clock or not pair.second.is_clock]
    if usual.is_mixed and (alike := [pair for pair in others if pair.is_text or pair in rivals]):
        best = max(alike, key=lambda pair: pair.shared)
        if best.shared or (counts_rows(usual.first.texts) and usual.first is not best.first):
            return best
        raise _question(body, usual, best)
    for rival in sorted(rivals, key=lambda pair: -pair.shared):
        apart = rival.shared > 3 * usual.shared
        timed = usual.first.is_time and usual.first is not rival.first
        if timed and rival.shared > 2 * usual.shared:
            return rival
        if timed or rival.is_text or _fits_as_well(usual, rival, apart):
            raise _question(body, usual, rival)
    return usual


def _fits_as_well(usual: _Pair, rival: _Pair, apart: bool) -> bool:
    """For a pair of numbers that draw on one set, as weights and ids can by chance."""
    first, rows = usual.first, len(usual.first.texts)
    if first.is_time and usual.second.is_time:
        return True
    if min(len(rival.first.values), len(rival.second.values)) < 3:
        return False
    if rival.first.place > usual.second.place and not rival.loops and rival.shared >= _CLEARLY_SHARED:
        # The first two could be when a tie starts and ends.
        return apart or usual.never_falls or not usual.is_simple
    if rows < _TELLING + 3 * (len(first.values) == 1):
        return False
    # A few agents may each list their ties, but in a few rounds the same agent acts again and again.
    if rows >= 4 * max(len(first.values), _TELLING) and not usual.repeats and rival.first is usual.second:
        return False
    if apart or rival.loops or rival.shared < _CLEARLY_SHARED:
        return apart
    counted = counts_rows(first.texts) and len(rival.first.values | rival.second.values) < rows
    return counted or (len(rival.second.values) >= _TELLING and bool(first.step) and not usual.is_simple)


def _check(body: Rows, ends: _Pair) -> None:
    """A pair with no rival must still look like ends."""
    first, second, rows, width = ends.first, ends.second, len(body), len(body.columns)
    if width > 2 and rows > _TELLING and first.values | second.values <= {"0", "1"}:
        raise _unclear(
            body, f"{first} and {second} hold only 0 and 1, as in a matrix, but the table is not square"
        )
    few = len(first.values | second.values) <= _MOST_ANSWERS < rows
    if width > 2 and few and ends.loops > _MOST_LOOPS and ends.repeats > 0.25:
        raise _unclear(body, f"{first} and {second} repeat a few values, as answers do and ties do not")
    if rows in (2, 3) and width > 10 and not first.heading:
        raise _unclear(body, f"it has {rows} long rows, so its edges seem to run down and must be transposed")
    if ends.shared or rows < 3:
        return
    if first.is_clock != second.is_clock:
        raise _unclear(
            body, f"{first if first.is_clock else second} seems to hold times, which leaves one end"
        )
    row_for_each = len(first.values) == rows and len(second.values) > 1
    if width > 4 or (row_for_each and (ends.is_mixed or (width > 2 and rows >= _TELLING))):
        raise _unclear(
            body, f"{first} and {second} share no id, so this seems to be data on agents and not their ties"
        )
    if min(len(first.values), len(second.values)) > 1:
        body.source.note(f"{first} and {second} share no id, so every tie joins two separate sets of agents.")


def _question(body: Rows, *pairs: _Pair) -> InputError:
    usual = pairs[0].first
    doubt = f"{usual} could number the rows, so " * counts_rows(usual.texts)
    answers = " or ".join(f"network.columns = {[place + 1 for place in pair.places]}" for pair in pairs)
    readings = ", or ".join(f"from {pair.first} to {pair.second}" for pair in pairs)
    return body.source.error(f"{doubt}the edges could run {readings}. Say which: {answers}.")


def _unclear(body: Rows, fault: str) -> InputError:
    return body.source.error(
        f"{fault}. If it is an edge list, name the columns of its ends, as in network.columns = [1, 2]. "
        "A table of agents belongs in network.nodes."
    )
