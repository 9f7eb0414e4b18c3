"""The `data` section: order, groups, filters and derived features."""

import numpy as np
import pytest

import drocli

DAYS = (np.datetime64("2024-01-01") + np.arange(12)).astype(str)
SALES = np.array([5.0, 9, 4, 12, 7, 15, 6, 11, 8, 14, 3, 10])
TABLE = {"date": DAYS, "y": SALES, "kind": list("abc") * 4}


def solve(table=TABLE, context=None, method="pooled", **data):
    spec = {"method": method, "data": {"time": "date"} | data}
    return drocli.solve(table, spec, context=context, excess=0)


def by_row(result, name):
    """`pooled` moves nothing, so its atoms show each row as it was prepared."""
    return {atom.row: (atom.features | atom.outcomes)[name] for atom in result.worst_case.atoms}


@pytest.mark.parametrize(
    ("rule", "of_earlier", "first"),
    [
        ({"lag": 2}, lambda past: past[-2], 2),
        ({"mean": 3}, lambda past: past[-3:].mean(), 3),
        ({"volatility": 4}, lambda past: past[-4:].std(ddof=1), 4),
        ({"lag": 1, "returns": True}, lambda past: past[-1] / past[-2] - 1, 2),
    ],
)
def test_a_derived_feature_uses_earlier_rows_and_fills_itself_in(rule, of_earlier, first):
    result = solve(derive={"f": rule})
    assert by_row(result, "f") == pytest.approx(
        {row + 1: of_earlier(SALES[:row]) for row in range(first, 12)}
    )
    assert result.context["f"] == pytest.approx(of_earlier(SALES))


def test_unsorted_rows_of_several_groups_look_back_within_their_own():
    table = {"date": np.tile(DAYS, 2), "y": np.append(SALES, 100 * SALES), "store": np.repeat([9, 10], 12)}
    order = np.random.default_rng(0).permutation(24)
    shuffled = {name: column[order] for name, column in table.items()}
    result = solve(shuffled, "store=10", group_by="store", derive={"f": {"lag": 1}})
    assert {order[row - 1] - 12: value for row, value in by_row(result, "f").items()} == {
        day: 100 * SALES[day - 1] for day in range(1, 12)
    }
    with pytest.raises(drocli.InputError, match="--context store=9"):
        solve(shuffled, group_by="store")


def test_calendar_features_are_those_of_the_next_period_or_the_date_given():
    derive = {part: {"calendar": part} for part in ("weekday", "weekend", "day", "week", "month", "quarter")}
    assert list(solve(derive=derive).context.values()) == ["SAT", 1, 13, 2, "JAN", 1]
    assert list(solve(context="date=2024-12-30", derive=derive).context.values())[1:] == [
        "MON",
        0,
        30,
        1,
        "DEC",
        4,
    ]


def test_the_next_period_skips_days_on_which_there_is_never_a_row():
    days = np.busday_offset("2024-01-01", np.arange(20)).astype(str)
    assert (
        solve({"date": days, "y": np.arange(20)}, derive={"d": {"calendar": "weekday"}}).context["d"] == "MON"
    )


def test_prices_become_returns():
    table = {"date": DAYS, "y1": 100 + SALES, "y2": 50 - SALES}
    returns = by_row(solve(table, prices=True), "y1")
    assert [returns[row] for row in range(2, 13)] == pytest.approx(np.diff(SALES) / table["y1"][:-1])
    assert "look like prices" in solve(table).warnings[0]


def test_a_repeated_date_is_an_error():
    with pytest.raises(drocli.InputError, match="duplicate time '2024-01-03'"):
        solve(TABLE | {"date": np.append(DAYS[:-1], DAYS[2])})


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ("y > 11", [4, 6, 10]),
        ("kind = A and not y >= 12", [1, 7]),
        ("kind in [b, c] and 4 < y <= 8", [5, 9]),
        ("date >= 2024-01-11 or y = 9", [2, 11, 12]),
    ],
)
def test_where_keeps_the_rows_that_meet_it(where, rows):
    assert sorted(by_row(solve(where=where), "y")) == rows


@pytest.mark.parametrize(
    ("where", "phrase"),
    [("knd = a", "Did you mean 'kind'"), ("y > 99", "no row"), ("kind > a", "categories")],
)
def test_a_bad_filter_is_refused(where, phrase):
    with pytest.raises(drocli.InputError, match=phrase):
        solve(where=where)
