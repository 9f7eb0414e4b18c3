import numpy as np
import pandas as pd
import pytest
from shaping_support import prepared, saved, totals
from support import failed_checks

import drocli
from drocli import InputError

RANDOM = np.random.default_rng(0)
PRICES = pd.DataFrame(
    (50 * np.exp(RANDOM.normal(0, 0.01, (40, 3)).cumsum(axis=0))).round(2),
    pd.bdate_range("2024-01-01", periods=40, name="date"),
    pd.Index(["AAA", "B.B", "CCC"], name="ticker"),
)
LONG = PRICES.stack().rename("close").reset_index().assign(volume=RANDOM.integers(100, 999, 120))
LONG["vix"] = LONG["date"].dt.day
BY_ASSET = {"time": "date", "assets": "ticker", "prices": True}


@pytest.mark.parametrize(
    ("names", "starts"),
    [
        ("2024-01-08,2024-01-15,2024-01-22", ["2024-01-08", "2024-01-15", "2024-01-22"]),
        ("Dec 2023,Jan 2024,Feb 2024", ["2023-12-01", "2024-01-01", "2024-02-01"]),
        ("2024-W02,2024-W03,2024-W04", ["2024-01-08", "2024-01-15", "2024-01-22"]),
    ],
)
def test_a_column_for_each_period(tmp_path, names, starts):
    path = tmp_path / "plan.csv"
    path.write_text(f"item,name,{names},Total\n7,bun,1,,3,4\n8,pie,,5,6,11\n")
    a, b, c = starts
    known = {("7", a): 1, ("7", c): 3, ("8", b): 5, ("8", c): 6}
    assert totals(prepared(path, None, across="dates")) == known
    assert totals(prepared(path, "sold", across="dates", gaps="zero", group_by="item")) == known | {
        ("7", b): 0
    }
    spec = {"context": {"item": 8}, "data": {"across": "dates"}}
    assert failed_checks(path, drocli.solve(path, spec, excess=0.1).to_dict()) == []


def test_a_bad_cell_under_a_period_is_named_as_the_file_has_it(tmp_path):
    (path := tmp_path / "plan.csv").write_text("item,Jan 2024,Feb 2024,Mar 2024\nbun,1,2,3\npie,4,5x,6\n")
    with pytest.raises(InputError, match="line 3, column 'Feb 2024': '5x' is not a number"):
        prepared(path, across="dates")


@pytest.mark.parametrize("outcomes", [None, "close", ["AAA", "B.B", "CCC"]])
def test_a_row_for_each_date_and_asset(outcomes):
    shuffled = LONG.sample(frac=1, random_state=1)
    spec = {"problem": {"outcomes": outcomes}, "context": {"vix": 9}, "data": BY_ASSET}
    result = drocli.solve(shuffled, spec, excess=0.01)
    wide = PRICES.assign(vix=PRICES.index.day).reset_index()
    right = drocli.solve(wide, {"context": {"vix": 9}, "data": {"time": "date", "prices": True}}, excess=0.01)
    assert result.decision == pytest.approx(right.decision) and result.certificate == right.certificate
    assert failed_checks(shuffled, result.to_dict()) == []


def test_other_downloads_give_the_same_returns(tmp_path):
    returns = PRICES.pct_change()[1:].to_numpy()
    pd.concat({"Close": PRICES, "Adj Close": PRICES + 1, "Volume": PRICES * 9}, axis=1).to_csv(
        tmp_path / "a.csv"
    )
    by_field = prepared(tmp_path / "a.csv", None, time="date", values="close", prices=True)
    PRICES.T.to_csv(tmp_path / "b.csv")
    by_date = prepared(tmp_path / "b.csv", None, across="dates", assets="ticker", prices=True)
    assert by_field.series[0].outcomes == pytest.approx(returns) == by_date.series[0].outcomes
    two = prepared(LONG, None, where="ticker != AAA", **BY_ASSET)
    assert two.series[0].outcomes == pytest.approx(returns[:, 1:])


@pytest.mark.parametrize(
    ("frame", "keys", "phrase"),
    [
        (LONG.drop(index=4), {}, "line 5: no row of 'B.B' has the date 2024-01-02"),
        (pd.concat([LONG, LONG[4:5]]), {}, "line 122, .*'B.B' has a second row for 2024-01-02, after line 6"),
        (LONG, {"features": ["volume"]}, "'volume' differs from one ticker to the next"),
        (LONG.rename(columns={"close": "x"}), {}, "any of x, volume, vix.\nName it in data.values"),
        (LONG, {"time": None}, "data.assets needs the dates"),
        (LONG, {"across": "dates"}, "needs a column for each period"),
    ],
)
def test_refusals(tmp_path, frame, keys, phrase):
    with pytest.raises(InputError, match=phrase):
        prepared(saved(tmp_path, frame), None, **BY_ASSET | keys)
