"""Numbered weeks as dates.

Weeks are ISO weeks, unless there is a week that ISO lacks. Other numberings begin each year afresh, which
cuts a week in two at New Year, or give 53 whole weeks to other years than ISO does.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from drocli.model import AnyArray, Flags, Floats, Ints

LAST_WEEK = 54
# Days count from 1 January 1970, a Thursday.
_MONDAY, _SUNDAY = 4, 3
# A week at the turn of the year is compared with this many on either side.
_WEEKS_COMPARED = 8


class DatedWeeks(NamedTuple):
    """Each week's first day, or NaT. Two parts of one week share it, and `short` ones make no whole week."""

    starts: AnyArray
    short: Flags
    numbering: str


def date_weeks(codes: Ints, amounts: Floats | None = None) -> DatedWeeks:
    """Date codes such as 202052, by the numbering that fits them best.

    Several numberings have a week 53 in every year. The `amounts` sold, one for each code, tell them apart:
    a week of two days sells two sevenths of those around it.
    """
    weeks, which = np.unique(codes, return_inverse=True)
    years = np.arange(weeks[0] // 100, weeks[-1] // 100 + 2).astype(int)
    new_years = _new_year(years)
    days = np.arange(new_years[0] - 7, new_years[-1] + 7)
    totals: AnyArray = np.ones(len(weeks)) if amounts is None else np.bincount(which, np.nan_to_num(amounts))
    numberings = list(_numberings(days, weeks))
    name, weekday, labels = numberings[0]
    possible = [each for each in numberings if np.isin(weeks, each[2]).all()]
    # A week 53 with no week beside it is more likely a slip than another numbering.
    odd = weeks[~np.isin(weeks, labels)]
    if possible and np.isin([odd - 1, odd + 1, odd // 100 * 100 + 101], weeks).any():
        name, weekday, labels = min(possible, key=lambda each: _misfit(each[2], weeks, totals))
    order = np.argsort(labels, kind="stable")
    first, end = (labels[order].searchsorted(weeks, side) for side in ("left", "right"))
    middles, lengths = days[order[(first + end) // 2]], end - first
    starts = middles - (middles - weekday) % 7
    shared = np.unique(starts, return_inverse=True)[1]
    short = (lengths != 7) & (np.bincount(shared, lengths)[shared] != 7)
    dates = np.where(lengths > 0, starts.astype("datetime64[D]"), np.datetime64("NaT", "s"))
    return DatedWeeks(dates[which], short[which], name)


def _numberings(days: Ints, weeks: Ints) -> Iterator[tuple[str, int, Ints]]:
    """Each numbering's name, a day on which one of its weeks starts, and the code that it gives each day."""
    years = _year(days)
    into_year = days - _new_year(years)
    # An ISO week belongs to the year of its Thursday.
    thursdays = days - (days - _MONDAY) % 7 + 3
    iso_weeks = (thursdays - _new_year(_year(thursdays))) // 7 + 1
    iso = 100 * _year(thursdays) + iso_weeks
    yield "ISO", _MONDAY, iso
    for day, weekday in (("Sunday", _SUNDAY), ("Monday", _MONDAY)):
        from_zero = 100 * years + (into_year + 7 - (days - weekday) % 7) // 7
        begins_within = (_new_year(years) - weekday) % 7 > 0
        yield f"weeks from {day}, with 1 January in week 1", weekday, from_zero + begins_within
        yield f"weeks from {day}, with week 0 before the first", weekday, from_zero
    last_year = weeks[-1] // 100
    yield "seven days at a time from 1 January", int(_new_year(last_year)), 100 * years + into_year // 7 + 1
    yield "ISO weeks beside calendar years", _MONDAY, 100 * years + iso_weeks
    long_years = weeks[weeks % 100 == 53] // 100
    if (np.diff(long_years) >= 5).all():
        every = [100 * year + week for year in range(years[0], years[-1] + 1) for week in range(1, 54)]
        whole = np.array([code for code in every if code % 100 < 53 or code // 100 in long_years])
        # The table's last year begins where ISO's does.
        first = 100 * last_year + 1
        positions = whole.searchsorted(first) + (days - days[iso == first][0]) // 7
        yield "whole weeks, 53 in some years", _MONDAY, whole[positions.clip(0, len(whole) - 1)]


def _misfit(labels: Ints, weeks: Ints, totals: Floats) -> float:
    """How far the totals around each New Year are from what their numbers of days would sell."""
    codes, lengths = np.unique(labels, return_counts=True)
    at_turn = (codes >= weeks[0]) & (codes <= weeks[-1]) & ((codes % 100 <= 1) | (codes % 100 >= 52))
    misfit = 0.0
    for code, length in zip(codes[at_turn], lengths[at_turn], strict=True):
        at = int(weeks.searchsorted(code))
        level = np.median(totals[max(0, at - _WEEKS_COMPARED) : at + _WEEKS_COMPARED])
        if level > 0:
            misfit += abs((totals[at] if weeks[at] == code else 0) / level - length / 7)
    return misfit


def _year(days: Ints) -> Ints:
    return days.astype("datetime64[D]").astype("datetime64[Y]").astype(np.int64) + 1970


def _new_year(years: Ints) -> Ints:
    return (years - 1970).astype("datetime64[Y]").astype("datetime64[D]").astype(np.int64)
