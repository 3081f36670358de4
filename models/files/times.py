"""Dates, clocks and counters of hours, and the check that rows are one hour apart.

A step is the time from one row to the next. No date has to be known, only the steps, so a file
need not say whether 01/02/2024 is in January: it passes if one order of day and month fits.
"""

import re
from collections.abc import Iterator, Sequence
from datetime import date
from itertools import pairwise
from math import nan

from models.files.text import number

Column = Sequence[str]

_CLOCK = re.compile(
    r"(?<![\d:])(?P<hour>\d{1,2})(?:(?::|h|時)(?P<minute>\d\d)(?::(?P<second>\d\d)[\d.]*)?"
    r"|(?=\s*(?:[ap]\.?m|uhr)\b))\s*(?:(?P<half>[ap])\.?m)?"
    r"(?:(?:utc|gmt)?(?P<zone>[+-]\d\d):?(?P<zone_minute>\d\d)$)?",
    re.I,
)
_COMPACT = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:[T ]?([0-2]\d)(\d\d)?(\d\d)?Z?)?")
_NUMERIC_DATE = re.compile(r"(\d{1,4})(?:[-/.]|年)\s?(\d\d?)(?:[-/.]|月)\s?(\d{1,4})(?![\d:])")
_WORDED_DATE = re.compile(
    r"(?P<day>\d\d?)(?:st|nd|rd|th)?[-/. ]+(?P<month>[^\W\d]{3,9})[-/., ]+\d{2,4}(?![\d:])"
    r"|(?P<name>[^\W\d]{3,9})\.? (?P<number>\d\d?)(?:st|nd|rd|th)?,? \d{4}"
)
_WEEKDAY = re.compile(r"(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?", re.I)
_WEEK = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_LABELLED_HOUR = re.compile(
    r"(\d\d?)\s?h?\s?(?:[-\u2013]|to|bis)\s?\d\d?\s?(?:h|uhr)?"
    r"|(?:he?|hr|hour|t)[ _]?(\d+)|(\d\d?) ?h",
    re.I,
)
_HOUR_LENGTHS = (1, 1 / 24, 3600, 3_600_000)  # in hours, a spreadsheet's days, s and ms
_DAY = 1440  # minutes


def is_stamp(cell: str) -> bool:
    """Whether a cell holds a date, a time of day or a weekday."""
    return bool(_CLOCK.search(cell) or has_date(cell) or _WEEKDAY.fullmatch(cell))


def is_time(cell: str) -> bool:
    """Whether a cell is a stamp, or an hour such as 0-1 or H01, and so no load."""
    return is_stamp(cell) or bool(_LABELLED_HOUR.fullmatch(cell))


def has_date(cell: str) -> bool:
    return bool(_NUMERIC_DATE.search(cell) or _WORDED_DATE.search(cell) or _COMPACT.fullmatch(cell))


def has_clock(column: Column) -> bool:
    """Whether a column gives the time of day. A spreadsheet may add 00:00 to every date."""
    clocks = {_clock(cell) for cell in column}
    return clocks != {None} and not (clocks <= {(0, 0), None} and any(map(has_date, column)))


def counts(column: Column) -> list[float]:
    """The number in each cell, or NaN. The range 3-4 and the label H03 both count as 3."""
    values = []
    for cell in column:
        if labelled := _LABELLED_HOUR.fullmatch(cell):
            cell = next(filter(None, labelled.groups()))
        value = number(cell.replace(",", "."), ".")
        values.append(nan if value is None else value)
    return values


def hourly_steps(values: Sequence[float]) -> list[bool]:
    """Which steps of a counter are one hour long, in the unit that fits most of them."""
    by_unit = (
        [
            abs((b - a) / hour - 1) < 0.01 or (a, b) in ((23, 0), (24, 1))
            for a, b in pairwise(values)
        ]
        for hour in _HOUR_LENGTHS
    )
    return max(by_unit, key=sum)


def first_gap(
    stamps: list[Column], hours: list[Column], calendar: list[Column], row_numbers: list[Column]
) -> int | None:
    """The first row that is not one hour after the row above it, as far as the columns show.

    `hours` count hours, `calendar` holds the numbers of days, months or years, and `row_numbers`
    decide only where nothing else gives the hour.
    """
    clocks = [column for column in stamps if has_clock(column)]
    minutes: list[float] | None = None
    if clocks:
        # Spreadsheets write midnight as a bare date.
        read = [_clock(c) or ((0, 0) if has_date(c) else (nan, 0)) for c in clocks[0]]
        minutes = [local for local, _ in read]
        checks = [_clock_steps(read)]
    else:
        counters = [counts(column) for column in hours or row_numbers]
        checks = [hourly_steps(values) for values in counters]
        of_day = [v for v in counters if hours and all(h in range(25) for h in v)]
        minutes = [60 * hour for hour in of_day[-1]] if of_day else None
    # A further stamp may be the hour's end or another zone's time, with a midnight of its own.
    dated = [column for column in stamps if column not in clocks[1:] or column == clocks[0]]
    dated.sort(key=lambda column: not any(map(has_date, column)))
    for column in dated[:1]:
        if fits := [fit for days in _day_steps(column) for fit in _fitting_days(days, minutes)]:
            checks.append(max(fits, key=lambda fit: [*fit, False].index(False)))
    for column in calendar:
        checks.append(_calendar_steps(counts(column), minutes))
    return min((fits.index(False) + 1 for fits in checks if not all(fits)), default=None)


def _clock(cell: str) -> tuple[float, float] | None:
    """The minutes since midnight, and the minutes by which the zone is ahead of UTC."""
    if compact := _COMPACT.fullmatch(cell):
        return (60 * int(compact[4]) + int(compact[5] or 0), 0) if compact[4] else None
    if (clock := _CLOCK.search(cell)) is None:
        return None
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"].lower() == "p")
    # A spreadsheet's rounding turns 03:00 into 02:59:59.
    minutes = 60 * hour + int(clock["minute"] or 0) + (int(clock["second"] or 0) >= 30)
    # The end of the range 01:00-02:00 looks like a zone, but follows no seconds.
    if clock["zone"] and (clock["second"] or clock["zone"][0] == "+"):
        return minutes, 60 * int(clock["zone"]) + int(clock["zone"][0] + clock["zone_minute"])
    return minutes, 0


def _clock_steps(read: list[tuple[float, float]]) -> list[bool]:
    return [(b - a) % _DAY == 60 for a, b in pairwise(local - zone for local, zone in read)]


def _day_steps(column: Column) -> Iterator[list[float]]:
    """The days from each row to the next, under each way to read the dates."""
    numeric = [_COMPACT.fullmatch(cell) or _NUMERIC_DATE.search(cell) for cell in column]
    if any(numeric):
        for order in ((1, 2, 3), (3, 2, 1), (3, 1, 2)):  # the groups of year, month and day
            days = [_ordinal(*map(int, match.group(*order))) if match else nan for match in numeric]
            yield [b - a for a, b in pairwise(days)]
    elif any(matches := [_WORDED_DATE.search(cell) for cell in column]):
        # A month's name may be in any language, so another name is taken for the next month.
        worded = [
            (int(m["day"] or m["number"]), m["month"] or m["name"]) if m else (nan, "")
            for m in matches
        ]
        yield [
            b - a if month == following else 1 if a >= 28 and b == 1 else nan
            for (a, month), (b, following) in pairwise(worded)
        ]
    elif all(map(_WEEKDAY.fullmatch, column)):
        yield [(b - a) % 7 for a, b in pairwise(_WEEK.index(cell[:3].lower()) for cell in column)]


def _ordinal(year: int, month: int, day: int) -> float:
    try:
        return date(year + 2000 * (year < 100), month, day).toordinal()
    except ValueError:
        return nan


def _fitting_days(days: Sequence[float], minutes: list[float] | None) -> Iterator[list[bool]]:
    """Which steps of the date fit hourly rows, under each convention for midnight."""
    if minutes is None:  # every whole day then has 24 rows, or 23 or 25 where the clocks change
        fits: list[bool] = []
        since, is_whole = 1, False
        for step in days:
            fits.append(since < 25 if step == 0 else step == 1 and (since >= 23 or not is_whole))
            since, is_whole = (since + 1, is_whole) if step == 0 else (1, True)
        yield fits
        return
    # Midnight opens the new day, or closes the old one.
    for clock in (minutes, [m or _DAY for m in minutes], [m % _DAY for m in minutes]):
        yield [step == (b < a) for step, (a, b) in zip(days, pairwise(clock))]


def _calendar_steps(values: list[float], minutes: list[float] | None) -> list[bool]:
    """The number of a day, month or year goes up by one or starts again, and only at midnight."""
    at_midnight = [minute % _DAY < 120 for minute in minutes or [0] * len(values)]
    return [
        a == b or (is_night and (b == a + 1 or b <= 1 < a))
        for (a, b), is_night in zip(pairwise(values), at_midnight[1:])
    ]
