import numpy as np
import pandas as pd
import pytest
from shaping_support import prepared, saved
from support import PUBLIC_DATA, ROOT, SAMPLES

from drocli.data import load, read_inputs
from drocli.parallel import Runner

ASSETS = ["A", "B", "C"]
DAILY = {"time": "at", "period": "day", "gaps": "zero"}


@pytest.fixture
def warnings_on(tmp_path):
    def run(frame, *arguments, **keys):
        prepared(saved(tmp_path, frame), *arguments, said=(said := []), **keys)
        return "\n".join(said)

    return run


def demand(seed=0, days=140, level=50.0):
    random = np.random.default_rng(seed)
    weekly = np.resize([0.6, 0.8, 0.9, 1, 1.2, 1.8, 0.7], days)
    columns = {"qty": random.poisson(level * weekly), "price": random.choice([2.5, 2.25, 2.75], days)}
    return pd.DataFrame({"at": pd.date_range("2024-01-01", periods=days)} | columns)


def lines(seed=0, count=900):
    random = np.random.default_rng(seed)
    clock = np.sort(random.integers(0, 40, count) * 86400 + random.integers(8 * 3600, 18 * 3600, count))
    at = pd.Timestamp("2024-01-01") + pd.to_timedelta(clock, "s")
    return pd.DataFrame(
        {"at": at, "item": random.choice(["bun", "pie"], count), "qty": random.geometric(0.6, count)}
    )


def prices(seed=0):
    moves = 0.012 * np.random.default_rng(seed).standard_t(4, (120, 3))
    frame = pd.DataFrame((80 * np.exp(moves.cumsum(axis=0))).round(2), columns=ASSETS)
    return frame.assign(at=pd.bdate_range("2024-01-01", periods=120))


def returns(seed=0):
    return prices(seed)[ASSETS].pct_change()[1:].round(5)


@pytest.mark.parametrize("seed", range(8))
def test_clean_data_draws_none(warnings_on, seed):
    rain = np.random.default_rng(seed).gamma(0.3, 6, 140).round(1)
    for level in (0.2, 3, 400):
        assert (
            warnings_on(demand(seed, level=level).assign(rain=rain), features=["price", "rain"], **DAILY)
            == ""
        )
        assert warnings_on(demand(seed, level=level).drop(columns="at"), features=["price"]) == ""
    scanned_twice = lines(seed).loc[np.sort(np.r_[:900, :900:17])]
    assert warnings_on(scanned_twice, group_by="item", **DAILY) == ""
    assert warnings_on(lines(seed).assign(at=lambda f: f["at"].dt.date), group_by="item", **DAILY) == ""
    assert warnings_on(prices(seed).assign(cash=1), [*ASSETS, "cash"], time="at", prices=True) == ""
    for unit in (1, 100):
        assert warnings_on(unit * returns(seed).assign(cash=0.0001), [*ASSETS, "cash"]) == ""


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda path: path.stem)
def test_the_samples_and_public_data_draw_none(path):
    tables = [*SAMPLES.glob(f"{path.stem}.csv"), *PUBLIC_DATA.glob(f"{path.stem}*.csv")]
    if not tables:
        pytest.skip("the public data is absent")
    read_inputs(tables[0], load(path), runner := Runner())
    assert runner.warnings == []


@pytest.mark.parametrize(
    ("column", "value", "phrase"),
    [
        ("qty", 5012345678900, "'5012345678900' lies far outside"),
        ("price", 250, "another unit"),
        ("price", 0.025, "another unit"),
        ("price", -999, "data.missing_codes"),
    ],
)
def test_a_far_value(warnings_on, column, value, phrase):
    frame = demand()
    frame.loc[30, column] = value
    said = warnings_on(frame, features=["price"])
    assert f"line 32, column '{column}'" in said and phrase in said and "\n" not in said


def test_a_barcode_among_till_lines_is_traced_to_its_line(warnings_on):
    frame = lines()
    frame.loc[411, "qty"] = 40123455
    assert "line 413, column 'qty': '40123455'" in warnings_on(frame, group_by="item", **DAILY)


@pytest.mark.parametrize(
    ("end", "factor", "phrase"),
    [(None, 0.25, "4-for-1 split"), (None, 10, "1-for-10 reverse"), (None, 100, "pence"), (50, 100, "slip")],
)
def test_a_jump_in_a_price(warnings_on, end, factor, phrase):
    frame = prices()
    frame.loc[50:end, "B"] *= factor
    said = warnings_on(frame, ASSETS, time="at", prices=True)
    assert "line 52, column 'B'" in said and phrase in said and "\n" not in said


@pytest.mark.parametrize("odd", [4.5, 0.045, returns(1)["A"] * 100])
def test_a_column_on_another_scale(warnings_on, odd):
    assert "'D' is on another scale" in warnings_on(returns().assign(D=odd), [*ASSETS, "D"])


def test_the_column_that_shortens_the_history(warnings_on):
    frame = prices()
    frame.loc[:79, "C"] = frame.loc[3, "A"] = np.nan
    said = warnings_on(frame, ASSETS, time="at", prices=True, missing="drop")
    assert "line 2, column 'C': 'C' shortens the history" in said and "119 rows would be complete" in said


def test_duplicated_rows(warnings_on):
    overlap = pd.concat([lines()[:500], lines()[460:]])
    assert "line 502, column 'qty': the row duplicates line 462, like 39 more" in warnings_on(
        overlap, **DAILY
    )
    again = pd.concat([demand(), demand()[9:10]])
    assert "line 142, column 'qty': the row duplicates line 11" in warnings_on(again, **DAILY)
    assert "duplicates line 11" in warnings_on(again)
    assert "duplicates line 11" in warnings_on(pd.concat([returns(), returns()[9:10]]), ASSETS)


def test_a_shift_and_a_trend_unless_a_feature_follows_them(warnings_on):
    shifted = demand(level=np.where(np.arange(140) < 110, 150, 50))
    assert "line 112, column 'qty': the level shifts" in warnings_on(shifted, time="at")
    assert "on 2024-04-20" in warnings_on(shifted[::-1])
    assert warnings_on(shifted, time="at", derive={"recent": {"mean": 7}}) == ""
    assert "trends from about" in warnings_on(demand(level=np.linspace(40, 120, 140)), time="at")
    seasons = demand(days=900, level=100 + 50 * np.sin(np.arange(900) / 58))
    assert warnings_on(seasons, time="at") == ""


def test_returned_goods(warnings_on):
    frame = demand()
    frame.loc[[4, 9], "qty"] = -2
    said = warnings_on(frame)
    assert "line 6, column 'qty'" in said and "line 11" in said and "problem.min" in said
    assert warnings_on(frame, problem={"min": 0}) == ""


def test_a_hole_in_the_export(warnings_on):
    frame = demand()
    assert "14 days count as zero" in warnings_on(frame.drop(index=range(40, 54)), **DAILY)
