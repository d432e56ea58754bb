"""A column of times, as numbers. Dates count in days from the first."""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrec._warnings import filtered

if TYPE_CHECKING:
    import pandas as pd

# An error for a row, by its position.
Fault = Callable[[int, str], Exception]

_DAY = 86_400.0
# Time since 1970, from 1973 to 2286.
_UNIX = {
    f"{prefix}seconds": (1e8 * scale, 1e10 * scale, _DAY * scale)
    for prefix, scale in (("", 1), ("milli", 1e3), ("micro", 1e6), ("nano", 1e9))
}
# Dates as one number, by its digits.
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_COMPACT_FROM = 190_001
_REMEDY = "Write every time as a number, or as a date such as 2024-03-31 or 2024-03-31 18:00."


def as_times(column: "pd.Series", fault: Fault, note: Callable[[str], None]) -> tuple[np.ndarray, str]:
    """The times, and their unit if it is known. Numbers must already be numbers."""
    import pandas as pd

    for row in np.flatnonzero(column.isna().to_numpy())[:1]:
        raise fault(row, f"the time is missing. {_REMEDY}")
    if column.dtype.kind in "iuf":
        return _from_numbers(column.to_numpy(float), fault, note)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return as_times(column.astype(column.cat.categories.dtype), fault, note)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind not in "mM":
        with suppress(TypeError, ValueError):
            return _from_numbers(column.to_numpy(float), fault, note)
        column = _from_texts(column.astype(str), fault)
    note("times are counted in days, so every rate is for one day.")
    return (column - column.min()).dt.total_seconds().to_numpy() / _DAY, "day"


def _from_numbers(times: np.ndarray, fault: Fault, note: Callable[[str], None]) -> tuple[np.ndarray, str]:
    import pandas as pd

    for row in np.flatnonzero(~np.isfinite(times))[:1]:
        raise fault(row, f"the time {times[row]} cannot be read. {_REMEDY}")
    if times.min() < _COMPACT_FROM:
        return times, ""
    codes, distinct = pd.factorize(times)
    texts = pd.Series([f"{time:.0f}" for time in distinct])
    if not (distinct % 1).any() and texts.str.len().nunique() == 1 and (form := _COMPACT.get(len(texts[0]))):
        dates = pd.to_datetime(texts, format=form, errors="coerce")
        if dates.notna().all() and dates.dt.year.between(1900, 2099).all():
            note(f"took times such as {texts[0]} as dates, such as {dates[0]}.")
            return as_times(dates.iloc[codes], fault, note)
    for unit, (least, most, day) in _UNIX.items():
        if least <= times.min() and times.max() < most:
            note(f"took the times as {unit} since 1970, and counts them in days.")
            return (times - times.min()) / day, "day"
    return times, ""


def _from_texts(texts: "pd.Series", fault: Fault) -> "pd.Series":
    import pandas as pd
    from pandas.tseries.api import guess_datetime_format

    def read(form: Any) -> Any:
        # pandas would take these as this very moment.
        return pd.to_datetime(
            texts.mask(texts.isin(["now", "today"])), format=form, errors="coerce", utc=True
        )

    numbers, first = pd.to_numeric(texts, errors="coerce").notna().to_numpy(), texts.iloc[0]
    if numbers.mean() > 0.5:
        row = int(numbers.argmin())
        raise fault(row, f"the time {texts.iloc[row]!r:.60} cannot be read. {_REMEDY}")
    if re.fullmatch(r"\d{1,2}:\d{2}[\d:.]*", first):
        raise fault(0, f"the time {first!r} has no date, so days could not be told apart. Add a column date.")
    with filtered():
        guesses = [guess_datetime_format(first, dayfirst) for dayfirst in (False, True)]
    forms: list[Any] = ["ISO8601", *filter(None, guesses[: 1 if first[:4].isdigit() else 2])]
    if short := re.fullmatch(r"\d{1,2}([-/.])\d{1,2}\1\d{2}", first):
        forms = [short[1].join(f"%{part}" for part in order) for order in ("dmy", "mdy", "ymd")]
    forms += ["%d %b %Y", "%d-%b-%Y", "%b %d, %Y", "%b %Y", "%B %Y", "%a %b %d %H:%M:%S %z %Y"]
    readings = [read(form) for form in forms]
    whole = [reading for reading in readings if reading.notna().all()]
    if not whole:
        row = int(max(readings, key=lambda reading: reading.count()).isna().to_numpy().argmax())
        raise fault(row, f"the time {texts.iloc[row]!r:.60} cannot be read. {_REMEDY}")
    for row in np.flatnonzero(np.any([reading != whole[0] for reading in whole], axis=0))[:1]:
        raise fault(
            row, f"the date {texts.iloc[row]!r} could start with its day, its month or its year. {_REMEDY}"
        )
    return whole[0]
