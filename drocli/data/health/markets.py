"""Faults of prices and returns: a split that was never adjusted for, and a column in another unit."""

from collections.abc import Iterator

import numpy as np

from drocli.data.health.far_values import MOST_COLUMNS
from drocli.data.health.subject import Subject, more
from drocli.errors import shown
from drocli.model import Floats, extremes

_SPLITS = np.array([2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50])
_ROWS_SAMPLED = 200
# Returns whose median size is above this are in percent, or are not returns.
_LARGEST_FRACTION = 0.15


def _sizes(returns: Floats) -> Floats:
    """Each column's median size, from a sample."""
    sample = np.sort(np.abs(returns[:: max(1, len(returns) // _ROWS_SAMPLED)]), axis=0)
    return sample[len(sample) // 2]


def price_jumps(subject: Subject) -> dict[str, str]:
    """A warning for each outcome whose price jumps by a factor that no market explains."""
    found: dict[str, str] = {}
    for series in (each for each in subject.dataset.series if len(each) >= 10):
        for name, returns in zip(subject.outcomes, series.outcomes.T, strict=True):
            least, most = extremes(returns)
            if name in found or least <= -1 or (least >= -0.3 and most <= 0.8):
                continue
            if (size := float(_sizes(returns))) >= _LARGEST_FRACTION:
                continue
            moves = np.log1p(returns)
            places = np.flatnonzero(np.abs(moves) > max(0.35, 12 * size))
            causes = [(int(place), cause) for place in places[:20] if (cause := _cause(moves, place, size))]
            if causes and (row := subject.row_behind(series, causes[0][0], name)) is not None:
                change = returns[causes[0][0]]
                found[name] = (
                    f"{subject.table.where(name, row)}: the price {'rises' if change > 0 else 'falls'} by "
                    f"{abs(change):.0%} in one period{more(len(causes) - 1, 'jump')}. {causes[0][1]}"
                )
    return found


def _cause(moves: Floats, place: int, size: float) -> str | None:
    """`moves` are log returns, and `size` is that of an ordinary one."""
    move, slack = moves[place], 0.02 + 3 * size
    if place and abs(moves[place - 1] + move) < 2 * slack:
        return None
    if place + 1 < len(moves) and abs(moves[place + 1] + move) < 2 * slack:
        return "It comes straight back, so the cell is likely a slip or in another unit: correct it."
    if abs(abs(move) - np.log(100)) < 2 * slack:
        return "That is likely a change of unit, as between pence and pounds: use one throughout."
    # Crashes of a third are commoner than 3-for-2 splits, so that ratio must fit closely.
    if abs(move + np.log(1.5)) < slack / 3:
        return "That is likely a 3-for-2 split: use prices adjusted for splits."
    misses = np.abs(np.log(_SPLITS) - abs(move))
    if misses.min() < slack:
        shares = _SPLITS[misses.argmin()]
        split = f"{shares}-for-1" if move < 0 else f"1-for-{shares} reverse"
        return f"That is likely a {split} split: use prices adjusted for splits."
    return "Check it for a split or a slip." if abs(move) > np.log(3) else None


def single_asset(subject: Subject) -> Iterator[str]:
    if len(subject.outcomes) == 1 and subject.spec.data.prices:
        yield (
            f"one price column is no portfolio: {shown(subject.outcomes[0])} must take all the weight. "
            "List several assets in problem.outcomes."
        )


def other_scales(subject: Subject) -> Iterator[str]:
    """An annual rate or a percentage among daily returns, or a fraction among percentages."""
    series = max(subject.dataset.series, key=len)
    if len(series) < 10 or len(subject.outcomes) < 2 or subject.spec.data.prices:
        return
    sample = series.outcomes[:: max(1, len(series) // _ROWS_SAMPLED)]
    columns = list(zip(_sizes(sample).tolist(), (sample.min(axis=0) < 0).tolist(), strict=True))
    if not (moving := sorted(size for size, risky in columns if risky and size > 0)):
        return
    usual = moving[(len(moving) - 1) // 2]
    for j in [j for j, each in enumerate(columns) if _is_on_another_scale(*each, usual)][:MOST_COLUMNS]:
        name, row = subject.outcomes[j], subject.row_behind(series, 0, subject.outcomes[j])
        yield (
            f"{subject.table.where(name, row or 0)}: "
            f"{shown(name)} is on another scale than the other returns: "
            f"its usual size is {columns[j][0]:.2g}, and theirs {usual:.2g}. "
            "Give every return for one period and in one unit, or take it out of problem.outcomes."
        )


def _is_on_another_scale(size: float, risky: bool, usual: float) -> bool:
    """Cash may be far calmer than the rest, but nothing earns several times their moves and never loses."""
    if not risky:
        return size > 3 * usual
    return size > max(20 * usual, _LARGEST_FRACTION) or (0 < size < usual / 40 and usual > _LARGEST_FRACTION)
