"""Columns of step numbers, times and dates."""

import contextlib
import re
from decimal import Decimal, InvalidOperation

import numpy as np
import pandas as pd

from bayes_rl.logs.cells import Column
from bayes_rl.support.errors import LogWarning, warn

# The longest gap may be so many times the shortest. That covers months, quarters and summer time.
_EVEN = 1.3
_RESTARTS = 0.2
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])([0-3]\d)?")
# As a float, 11.2020 has lost its last digit.
_DOTTED_MONTH = re.compile(r"(0?[1-9]|1[0-2])[.,]((?:19|20)\d\d?)")
_ADD_ROWS = (
    'Add rows for the missing times and give missing="skip", or if time does not matter, order the '
    "rows by a column that counts them."
)
_WRITTEN_DATE = re.compile(r"(\d{1,2}|[A-Za-z]{3,9})[-/., ]+\w{1,9}([-/., ]+\d{2,4}\b.*)?")
_DATES: tuple[str, ...] = ("%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%m %Y")
_DATES += tuple(
    form.replace("%b", month)
    for form in ("%d %b %Y", "%d %b %y", "%b %d %Y", "%b %Y", "%b %y")
    for month in ("%b", "%B")
)
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S %f", " %I:%M %p", " %I:%M:%S %p")


def times(order: Column, is_needed: bool, decimal: str | None) -> np.ndarray | None:
    """Numbers or moments, exact enough to tell every row apart. None if it holds neither."""
    texts = order.texts
    if all(map(_COMPACT_DATE.fullmatch, texts)):
        days = pd.to_datetime(
            [text.ljust(7, "0").ljust(8, "1") for text in texts], format="%Y%m%d", errors="coerce"
        )
        if len(days) and not days.hasnans:
            return days.to_numpy()[order.codes]
    if texts and all(map(_DOTTED_MONTH.fullmatch, texts)):
        months = ["{1:0<4}-{0:0>2}".format(*re.split("[.,]", text)) for text in texts]
        return np.array(months, "datetime64[us]")[order.codes]
    with contextlib.suppress(ValueError):
        return _exact(order, order.numbers(decimal))
    dates = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce").tz_convert(None)
    readings = [dates] if not dates.hasnans else _written_dates(texts)
    whole = [reading.to_numpy() for reading in readings if not reading.hasnans]
    if len({np.argsort(reading, kind="stable").tobytes() for reading in whole}) == 1:
        # Days and months may be either way round, as on the first of each month.
        return min(whole, key=lambda time: _spread(np.diff(np.unique(time))))[order.codes]
    if not is_needed:
        return None
    if whole:
        raise order.error(
            texts[(whole[0] != whole[-1]).argmax()],
            "could have its day or its month first, and no date in the column settles it. Write "
            "the dates like 2024-01-31.",
        )
    nearest = min([dates, *readings], key=lambda reading: reading.isna().sum())
    raise order.error(
        texts[nearest.isna().argmax()],
        "is not a number, or a date like 2024-01-31 or 31/01/2024.",
        can_skip=False,
    )


def _exact(order: Column, numbers: np.ndarray) -> np.ndarray:
    """A float has too few digits for nanoseconds since 1970."""
    if abs(numbers).max(initial=0) < 1e9 or max(map(len, order.texts)) <= 15:
        return numbers
    with contextlib.suppress(ValueError, OverflowError):
        return np.array([int(text) for text in order.texts], np.int64)[order.codes]
    with contextlib.suppress(InvalidOperation):
        exact = [Decimal(text) for text in order.texts]
        return np.array([float(time - exact[0]) for time in exact])[order.codes]
    return numbers


def _written_dates(texts: list[str]) -> list[pd.DatetimeIndex]:
    """The dates in each order of day, month and year that suits the first."""
    if not _WRITTEN_DATE.fullmatch(texts[0]):
        return []
    spaced, readings = pd.Series(texts).str.replace(r"[-/., ]+", " ", regex=True), []
    for date in _DATES + ("%y %m %d",) * ("-" in texts[0]):
        found = pd.Series(pd.NaT, spaced.index, "datetime64[us]")
        for rows in (spaced.index[:1], spaced.index):
            for clock in _CLOCKS:
                rest = spaced[rows][found[rows].isna()]
                found[rest.index] = pd.to_datetime(rest, format=date + clock, errors="coerce")
            if pd.isna(found[0]):
                break
        else:
            readings.append(pd.DatetimeIndex(found))
    return readings


def _spread(gaps: np.ndarray) -> float:
    return float(gaps.max() / gaps.min()) if len(gaps) else 1.0


def check_order(order: Column, time: np.ndarray, earlier: np.ndarray, later: np.ndarray) -> None:
    """Each of the rows `later` is read as one step after that of `earlier`."""
    if (is_back := time[later] <= time[earlier]).any():
        raise ValueError(
            f"{order.place_of_row(later[is_back].min())}: this does not come after the episode's "
            "previous row. Sort the rows by naming the column (order=, --order), or give each "
            "episode an id of its own."
        )
    warn_of_uneven_gaps(order, time, earlier, later)


def check_calendar(
    columns: list[Column], earlier: np.ndarray, later: np.ndarray, decimal: str | None
) -> None:
    """Warn if every column that looks like a time says that rows are out of order, or uneven."""
    timed = [(c, time) for c in columns if (time := times(c, False, decimal)) is not None]
    backs = [time[later] < time[earlier] for _, time in timed]
    # Hours, days and months start again now and then. Dates do not.
    if timed and all(
        is_back.sum() > _RESTARTS * len(is_back) * (time.dtype.kind == "f")
        for is_back, (_, time) in zip(backs, timed, strict=True)
    ):
        warn(
            f"{timed[0][0].place_of_row(later[backs[0]].min())}: this comes before the episode's "
            "previous row, but rows are read in the order that they stand. To sort them, name the "
            "column with order= or --order.",
            LogWarning,
        )
    rising = [(c, time) for c, time in timed if (time[later] > time[earlier]).all()]
    if rising and not any(_are_even(time[earlier], time[later]) for _, time in rising):
        warn_of_uneven_gaps(*rising[0], earlier, later)


def _are_even(start: np.ndarray, end: np.ndarray) -> bool:
    if _spread(end - start) <= _EVEN:
        return True
    if start.dtype.kind != "M":
        return False
    days = start.astype("datetime64[D]"), end.astype("datetime64[D]")
    return bool(np.is_busday(days).all() and (np.busday_count(*days) == 1).all())


def warn_of_uneven_gaps(
    order: Column,
    time: np.ndarray,
    earlier: np.ndarray,
    later: np.ndarray,
    way_out: str = _ADD_ROWS,
) -> None:
    is_timed = time[later] > time[earlier]
    earlier, later = earlier[is_timed], later[is_timed]
    if _are_even(time[earlier], time[later]):
        return
    gaps, unit = time[later] - time[earlier], order.name.lower().removesuffix("s")
    unit = f" {unit}s" if unit in ("year", "month", "week", "day", "hour", "minute") else ""
    if gaps.dtype.kind == "m":
        in_days = np.median(gaps) >= np.timedelta64(1, "D")
        gaps, unit = gaps / np.timedelta64(1, "D" if in_days else "s"), " days" if in_days else " s"
    lengths = [f"{gap:g}" for gap in np.unique(gaps)[:5].tolist()]
    listed = f"{', '.join(lengths[:-1])} and {lengths[-1]}"
    listed = listed if len(lengths) < 5 else f"from {lengths[0]} to {gaps.max():g}"
    opening = "a step seems to be missing, and " * bool(np.median(gaps) == gaps.min())
    warn(
        f"{order.place_of_row(later[gaps > _EVEN * gaps.min()].min())}: {opening}the gaps in time "
        f"are uneven. Steps are {listed}{unit} long, but are read as equal. {way_out}",
        LogWarning,
    )
