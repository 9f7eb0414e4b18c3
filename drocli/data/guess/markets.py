"""Whether a table holds prices or returns of assets, and in which shape."""

import numpy as np

from drocli.data.calendar import weekdays
from drocli.data.column_names import CLOSE, best_price
from drocli.data.guess.profile import Profile, TimeColumn, correlation, distinct_count
from drocli.data.guess.roles import AMOUNTS, CASH, DAYS_RANGE, MARKET_INDEX, SERIES, TRADED, Role
from drocli.data.guess.spec_guess import SpecGuess, option
from drocli.data.reshape import fields_of
from drocli.errors import InputError, shown
from drocli.model import Floats

_FIELDS = ("Adj Close", "Adj_Close", "AdjClose", "Adjusted", "Close", "Last", "Price", "Return")
# Roles that rule a column out as an asset.
_NOT_ASSETS = (
    Role.WEATHER,
    Role.CALENDAR,
    Role.EVENT,
    Role.LAG,
    Role.CODE,
    Role.IDENTIFIER,
    Role.MONEY,
    *AMOUNTS,
)
_MAX_JUDGED = 30


def find_shape(profile: Profile, time: TimeColumn | None, guess: SpecGuess, requested: bool) -> None:
    """Set `data.values`, and `data.assets`, for a download that has more than a column for each asset."""
    table = profile.table
    if "values" in guess.data or (sells(profile) and not requested):
        return
    for field in _FIELDS:
        columns = [name for name in fields_of(table.names, field).values() if name in profile.numeric]
        if len(columns) > 1 and (
            field != "Price" or are_prices([in_order(profile, time, c) for c in columns])
        ):
            guess.suggest("values", field, "of each asset's columns, the one to use")
            return
    if time is None:
        return
    numeric = [name for name in profile.numeric if name != time.name]
    named = best_price(numeric)
    labels = [*profile.texts, *(name for name in profile.named(Role.ASSET, Role.CODE) if name in numeric)]
    labels.sort(key=lambda name: profile.roles[name] is not Role.ASSET)
    for label in [table.find(guess.data["assets"])] if "assets" in guess.data else labels[:5]:
        codes, count = table.labels(label).values, profile.label_count(label)
        if not 1 < count <= len(table) / 3 or distinct_count(codes, time.order) < 0.98 * len(table):
            continue
        is_named = requested or profile.roles[label] is Role.ASSET or "assets" in guess.data
        if profile.roles[label] in SERIES and not is_named:
            continue
        order = np.lexsort([time.order, codes])
        for name in [named] if named else [each for each in numeric if each != label]:
            parts = np.split(profile.values(name)[order], np.flatnonzero(np.diff(codes[order])) + 1)
            long = [each for each in parts if len(each) >= 8 and not _is_cash(each)]
            is_price = are_prices(long) and (named or is_named or not profile.is_integer(name))
            if (named and is_named) or is_price or are_returns(profile.sample(name)):
                guess.suggest("assets", label, "a row for each date and asset")
                guess.suggest("values", name)
                others = [each for each in numeric if each not in (name, label)]
                guess.leave_out(others, "neither the closing price nor the return")
                return


def find_assets(
    profile: Profile, time: TimeColumn | None, free: list[str], guess: SpecGuess, requested: bool
) -> list[str]:
    """The columns of a portfolio, or none. `requested` says that the user asked for one."""
    if sells(profile) and not requested:
        return []
    others = [name for name in free if not is_index(name) and _may_be_asset(profile, time, name)]
    ordered = {name: in_order(profile, time, name) for name in others}
    cash = [name for name in others if _is_cash(ordered[name])]
    moving = [name for name in others if name not in cash and _may_be_price(ordered[name])]
    unlike = [name for name in others if name not in (*cash, *moving) and not TRADED.search(name)]
    is_market = are_prices([ordered[name] for name in moving]) or (requested and bool(moving))
    is_several = len(moving) > 1 or (bool(cash) and (requested or any(map(CASH.search, cash))))
    if is_market and is_several and len(unlike) < len(moving) + requested:
        return [name for name in others if name in (*moving, *cash)]
    returns = [name for name in others if are_returns(profile.sample(name))]
    if time is not None and len(others) > 1 and all(map(_may_be_return, ordered.values())):
        return others
    if not returns or (
        len(returns) <= max(1, len(others) / 2) and not requested and not any(map(CASH.search, others))
    ):
        return others if requested else []
    usual = np.median([np.median(np.abs(profile.sample(name))) for name in returns])
    steady = [
        name for name in others if np.abs(profile.sample(name)).max() < usual and profile.sample(name).any()
    ]
    assets = [name for name in others if name in (*returns, *steady)]
    for name in (name for name in others if name not in assets and CASH.search(name)):
        guess.leave_out([name], "on another scale than the returns")
    return assets if len(assets) > 1 else []


def refuse_one_asset(profile: Profile, time: TimeColumn | None, free: list[str]) -> None:
    """A download of one share: its open, high and low are no other assets, and its volume is no demand."""
    price = best_price(free)
    others = [name for name in free if name != price]
    if price is None or not all(
        DAYS_RANGE.search(n) or TRADED.search(n) or best_price([n]) for n in others[:4]
    ):
        return
    has_range = sum(map(DAYS_RANGE.search, others)) > 1
    if not has_range and any(best_price([name]) for name in others):
        return
    on_trading_days = time is not None and time.dates is not None and weekdays(time.dates).max() < 5
    is_alone = not profile.named(*AMOUNTS, among=others)
    if has_range or ((on_trading_days or is_alone) and are_prices([in_order(profile, time, price)])):
        remedy = f" Or use {option('--outcome', others[-1], ' ')} if that is a demand." if others else ""
        raise InputError(
            f"{profile.table.name} holds the prices of one asset, in {shown(price)}, "
            "and one price column is no portfolio.\n"
            "Put several assets in one table, "
            f"with a column for each or a row for each date and asset.{remedy}"
        )


def suggest_tuning(guess: SpecGuess) -> None:
    """For returns with no feature, where the paper's choice gives a loose bound.

    A calm or volatile spell fools the held-out scores, so the grid's floor carries most of the caution.
    """
    if guess.features or guess.rescales_returns:
        return
    guess.tune += [
        ("select", "tightest", "the lowest certificate that covers the held-out cost"),
        ("reliability", 0.5, "raise it for a safer, looser certificate"),
        ("excess", [0.03, 0.05, 0.1, 0.2, 0.4, 1, 2], ""),
    ]


def are_prices(columns: list[Floats]) -> bool:
    """A price wanders: each move stays. Demand scatters around a level, so each move is half undone."""
    undone = []
    for values in columns[:_MAX_JUDGED]:
        values = values[np.isfinite(values)]
        if len(values) < 8 or values.min() <= 0:
            return False
        moves = np.diff(np.log(values))
        size = np.median(np.abs(moves))
        if not 0 < size < (0.15 if (values % 1).any() else 0.03):
            return False
        moves = np.clip(moves - np.median(moves), -4 * size, 4 * size)
        undone.append(-(moves[1:] @ moves[:-1]) / (moves @ moves or 1))
    return bool(undone) and bool(np.mean(undone) < 0.3)


def _may_be_price(values: Floats) -> bool:
    values = values[np.isfinite(values)]
    return len(values) > 1 and values.min() > 0 and bool(np.median(np.abs(np.diff(np.log(values)))) < 0.15)


def are_returns(values: Floats) -> bool:
    values = values[np.isfinite(values)]
    return len(values) > 1 and bool(
        0.1 < np.mean(values < 0) < 0.9 and abs(values.mean()) < 0.6 * values.std()
    )


def sells(profile: Profile) -> bool:
    """Whether a column's name speaks of sales. Beside a closing price, `Umsatz` is an exchange's turnover."""
    has_close = any(map(CLOSE.search, profile.named(Role.UNKNOWN, Role.PRICE)))
    roles = (Role.DEMAND, Role.QUANTITY) if has_close else (Role.DEMAND, Role.QUANTITY, Role.SALES)
    return any(
        profile.is_integer(name) or not are_returns(profile.sample(name)) for name in profile.named(*roles)
    )


def _may_be_return(values: Floats) -> bool:
    """Over long periods a calm asset seldom loses. Unlike the weather, it forgets the period before."""
    values = values[np.isfinite(values)]
    is_signed = (
        len(values) > 10 and 0.03 < np.mean(values < 0) < 0.9 and abs(values.mean()) < 1.5 * values.std()
    )
    return bool(is_signed and (values % 1).any() and correlation(values[1:], values[:-1]) < 0.5)


def _may_be_asset(profile: Profile, time: TimeColumn | None, name: str) -> bool:
    """Tickers such as COST spell words, and so do funds such as `Global Value`."""
    if profile.roles[name] not in _NOT_ASSETS or name.isupper():
        return True
    if profile.is_integer(name) or TRADED.search(name):
        return False
    values = in_order(profile, time, name)
    if profile.roles[name] in (Role.MONEY, Role.IDENTIFIER, Role.CODE, *AMOUNTS):
        return are_returns(values) or are_prices([values])
    return time is not None and profile.roles[name] is not Role.LAG and _may_be_return(values)


def in_order(profile: Profile, time: TimeColumn | None, name: str) -> Floats:
    values = profile.values(name)
    return values if time is None else values[np.argsort(time.order, kind="stable")]


def _is_cash(values: Floats) -> bool:
    """A price that never falls, and barely moves."""
    values = values[np.isfinite(values)]
    if len(values) < 2 or values.min() <= 0:
        return False
    moves = np.diff(np.log(values))
    return bool((moves.min() >= 0 or moves.max() <= 0) and np.abs(moves).max() < 0.01)


def is_index(name: str) -> bool:
    return name.startswith("^") or MARKET_INDEX.fullmatch(name)
