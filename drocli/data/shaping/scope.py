"""Which periods `data.where` takes away, as opposed to leaving them with nothing sold.

`is_closed = 0` and `date < 2024-06-01` take whole days away, and `promo = 0` some days of some series.
`channel = web` picks among the lines of a day: a day with no web line sold nothing on the web.
"""

from dataclasses import dataclass

import numpy as np

from drocli.data.filters import Clause
from drocli.data.shaping.timeline import DAY, HOUR, seconds
from drocli.model import AnyArray, Flags, Ints


@dataclass(eq=False)
class Scope:
    """Flags for the table's rows: those of the days that remain, and those that take a series' day away."""

    in_calendar: Flags
    withdraws: Flags


def scope_of(clauses: list[Clause], time: str, times: AnyArray, series: Ints, period: str) -> Scope:
    in_calendar, withdraws = np.ones(len(times), dtype=bool), np.zeros(len(times), dtype=bool)
    if clauses:
        days = seconds(times) // (HOUR if period == "hour" else DAY)
        days -= days.min()
    for clause in clauses:
        if clause.columns == {time} or not _splits(days, clause.met):
            in_calendar &= clause.met
        elif not _splits(days * (series.max() + 1) + series, clause.met):
            withdraws |= ~clause.met
    return Scope(in_calendar, withdraws & in_calendar)


def _splits(keys: Ints, met: Flags) -> bool:
    return bool(np.isin(keys[met], keys[~met]).any())
