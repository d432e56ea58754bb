"""A column of times, as numbers. Dates count in days from the first."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrec.parsing.tables.cells import MISSING, is_date

if TYPE_CHECKING:
    import pandas as pd

# An error for a row, by its position.
Fault = Callable[[int, str], Exception]

_DAY = 86_400.0
# Seconds and milliseconds since 1970, from 1973 to 2286.
_UNIX = {"seconds": (1e8, 1e10, _DAY), "milliseconds": (1e11, 1e13, 1000 * _DAY)}
_REMEDY = "Write every time as a number, or as a date such as 2024-03-31 or 2024-03-31 18:00."


def as_times(column: "pd.Series", fault: Fault, note: Callable[[str], None]) -> tuple[np.ndarray, str]:
    """The times, and their unit if it is known. Numbers must already be numbers."""
    import pandas as pd

    for row in np.flatnonzero(column.isna().to_numpy())[:1]:
        raise fault(row, f"the time is missing. {_REMEDY}")
    if column.dtype.kind in "iuf":
        return _from_numbers(column.to_numpy(float), fault, note)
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
    for unit, (least, most, day) in _UNIX.items():
        if least <= times.min() and times.max() < most:
            note(f"took the times as {unit} since 1970, and counts them in days.")
            return (times - times.min()) / day, "day"
    if times.min() > 19e6 and times.max() < 21e6 and not (times % 1).any():
        dates = pd.to_datetime(pd.Series(times.astype(int).astype(str)), format="%Y%m%d", errors="coerce")
        if dates.notna().all():
            note(f"took times such as {times[0]:.0f} as dates.")
            return as_times(dates, fault, note)
    return times, ""


def _from_texts(texts: "pd.Series", fault: Fault) -> "pd.Series":
    import pandas as pd
    from pandas.tseries.api import guess_datetime_format

    def read(form: Any) -> Any:
        return pd.to_datetime(texts, format=form, errors="coerce", utc=True)

    for row, text in enumerate(texts):
        if text.lower() in MISSING or not is_date(text):
            # Among numbers, the first that is none is at fault.
            numbers = pd.to_numeric(texts, errors="coerce").notna().to_numpy()
            row = int(numbers.argmin()) if numbers.mean() > 0.5 else row
            raise fault(row, f"the time {texts.iloc[row]!r:.60} cannot be read. {_REMEDY}")
    first = texts.iloc[0]
    if first[:4].isdigit():
        forms: list[Any] = ["ISO8601", first[4].join(["%Y", "%m", "%d"])]
    else:
        with warnings.catch_warnings(action="ignore"):
            forms = [guess_datetime_format(first, dayfirst) for dayfirst in (True, False)]
        forms = [*filter(None, forms), "%d/%m/%y", "%m/%d/%y", "%H:%M", "%H:%M:%S"]
    readings = [read(form) for form in forms]
    whole = [reading for reading in readings if reading.notna().all()]
    if not whole:
        row = int(max(readings, key=lambda reading: reading.count()).isna().to_numpy().argmax())
        raise fault(row, f"the time {texts.iloc[row]!r} cannot be read as the others are. {_REMEDY}")
    for row in np.flatnonzero(np.any([reading != whole[0] for reading in whole], axis=0))[:1]:
        raise fault(row, f"the date {texts.iloc[row]!r} could start with its day or its month. {_REMEDY}")
    return whole[0]
