"""`drocli.fit`, frames of results, and rows of frames as contexts."""

import datetime
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import SAMPLES

import drocli
from drocli import InputError
from drocli.forecast import Forecaster
from drocli.policy import forecast, rows

DAYS = pd.date_range("2024-01-01", periods=60)
RANDOM = np.random.default_rng(0)
SALES = pd.DataFrame(
    {
        "date": DAYS.repeat(2),
        "shop": [1, 2] * 60,
        "heat": RANDOM.normal(20, 5, 120).round(1),
        "short": RANDOM.uniform(2, 9, 120).round(1),
        "note": ["a", "b", "c"] * 40,
    }
).assign(ice=lambda frame: (frame.heat * frame.shop + RANDOM.normal(9, 2, 120)).round(1))
SPEC = {
    "problem": {"outcomes": ["ice"], "backorder": "short"},
    "parameters": ["short"],
    "features": ["heat"],
    "data": {"time": "date", "group_by": ["shop"]},
    "tune": {"excess": [0, 0.1, 1]},
}
CONTEXTS = {"shop": [2, 1, 2], "heat": [18.0, 25.5, 21.0], "short": [3.0, 4.5, 8.0]}


def figures(result):
    return [(row.status, row.decision, row.certificate, row.excess) for row in result.rows]


@pytest.fixture(scope="module")
def policy():
    return drocli.fit(SALES, SPEC, jobs=1)


@pytest.mark.parametrize(
    "keys",
    [{}, {"forecast": "auto"}, {"forecast": "regression"}, {"method": "forest"}, {"method": "pooled"}],
    ids=str,
)
def test_a_pickled_policy_decides_as_batch_does_without_fitting_again(keys, monkeypatch):
    expected = drocli.batch(SALES, SPEC | keys, CONTEXTS, jobs=1)
    assert all(row.status == "optimal" for row in expected.rows)
    thawed = pickle.loads(pickle.dumps(drocli.fit(SALES, SPEC | keys, jobs=1)))
    for owner, name in ((rows, "tune_by_cross_validation"), (forecast, "_tune"), (Forecaster, "__init__")):
        monkeypatch.setattr(owner, name, None)
    monkeypatch.setattr(subprocess, "Popen", None)
    assert thawed.decide(CONTEXTS).rows == expected.rows


def test_a_policy_fitted_on_a_file_works_in_a_fresh_process(tmp_path):
    spec, contexts = {"features": ["z"]}, {"z": [0.2, 0.5]}
    (tmp_path / "data.csv").write_bytes((SAMPLES / "newsvendor.csv").read_bytes())
    fitted = drocli.fit(tmp_path / "data.csv", spec, excess=0.1)
    (tmp_path / "data.csv").unlink()
    code = f"import pickle, sys; print(pickle.load(sys.stdin.buffer).decide({contexts}).to_dict())"
    done = subprocess.run(
        [sys.executable, "-c", code], input=pickle.dumps(fitted), capture_output=True, check=True
    )
    assert done.stdout.decode().strip() == str(
        drocli.batch(SAMPLES / "newsvendor.csv", spec, contexts, excess=0.1).to_dict()
    )


def test_contexts_come_in_any_form(policy):
    expected, frame = figures(policy.decide(CONTEXTS)), pd.DataFrame(CONTEXTS)
    for table in (frame, pl.DataFrame(CONTEXTS)):
        assert figures(policy.decide(table)) == expected
    one = {name: each[1] for name, each in CONTEXTS.items()}
    for row in (one, frame.iloc[1], frame.iloc[[1]], pl.DataFrame(CONTEXTS)[1], one | {"heat": [25.5]}):
        assert figures(policy.decide(row)) == expected[1:2]


def test_intervals_get_the_budget_that_batch_tunes_for_them(policy):
    wide = CONTEXTS | {"heat": ["10..30", "20..", "15"]}
    assert policy.decide(wide).rows == drocli.batch(SALES, SPEC, wide, jobs=1).rows
    assert policy.decide(CONTEXTS).rows == drocli.batch(SALES, SPEC, CONTEXTS, jobs=1).rows


def test_no_contexts_mean_the_next_period_of_every_series():
    spec = SPEC | {"forecast": "auto", "features": []}
    result = drocli.fit(SALES, spec, context={"short": 4}, excess=0.05, jobs=1).decide()
    assert [row.context for row in result.rows] == [
        {"shop": shop, "date": "2024-03-01", "short": "4"} for shop in "12"
    ]
    alone = drocli.solve(SALES, spec, context={"short": 4, "shop": 2}, excess=0.05, jobs=1)
    assert result.rows[1].decision == pytest.approx(alone.decision)


def test_a_fit_needs_values_to_tune_with():
    with pytest.raises(InputError, match="no past values of the parameter 'short'"):
        drocli.fit(SALES.drop(columns="short"), SPEC)


def test_a_row_of_the_data_is_a_context():
    row = SALES.iloc[-1]
    expected = drocli.solve(SALES, SPEC, context={name: row[name] for name in CONTEXTS}, excess=0.1)
    columns = {name: [each] for name, each in row.items()}
    for context in (row, SALES.tail(1), pl.DataFrame(columns), row[list(CONTEXTS)].astype(float)):
        found = drocli.solve(SALES, SPEC, context=context, excess=0.1)
        assert (found.decision, found.certificate) == (expected.decision, expected.certificate)
    [alone] = drocli.batch(SALES, SPEC, {"shop": [2]}, context=row, excess=0.1).rows
    assert alone.decision == pytest.approx(expected.decision)
    with pytest.raises(InputError, match="the context has 2 rows"):
        drocli.solve(SALES, SPEC, context=SALES.tail(2))


def test_frames_have_proper_types(policy, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    result = policy.decide(
        CONTEXTS | {"shop": [2, 1, 3], "date": ["2024-03-01"] * 3, "code": ["007", "8", "9"]}
    )
    frame = result.to_polars()
    assert dict(frame.schema) == {
        "shop": pl.Int64,
        "heat": pl.Float64,
        "short": pl.Float64,
        "date": pl.Date,
        "code": pl.String,
        "status": pl.String,
        "decision.ice": pl.Float64,
        "certificate": pl.Float64,
        "excess": pl.Float64,
        "message": pl.String,
    }
    assert frame["decision.ice"].to_list() == [row.decision and row.decision["ice"] for row in result.rows]
    assert frame["date"][0] == datetime.date(2024, 3, 1)
    pandas = result.to_pandas()
    assert list(pandas.columns) == frame.columns
    assert "".join(each.kind for each in pandas.dtypes) == "iffMOOfffO"
    assert pandas["certificate"].isna().tolist() == [False, False, True]
