"""A forecast in every command: they agree with each other, and never see the future."""

import copy
import json

import numpy as np
import polars as pl
import pytest
import yaml
from demand_tables import daily, orders, shops, spec_of, weekly_pattern
from support import by_pyomo, failed_checks, records

import drocli
from drocli.forecast import auto

TABLE, SPEC = shops({"2": 20, "10": 70}, days=90), spec_of(groups=["shop"])


@pytest.fixture
def files(folder):
    TABLE.write_csv(folder / "t.csv")
    (folder / "t.yaml").write_text(yaml.safe_dump(SPEC))
    return "t.csv --spec t.yaml --jobs 1"


@pytest.fixture(scope="module")
def solved():
    return drocli.solve(TABLE, SPEC, context={"shop": "10"}, jobs=1).to_dict()


def test_plan_batch_solve_and_the_papers_own_model_agree(solved):
    plan = drocli.plan(TABLE, SPEC, ahead=2, jobs=1).rows
    contexts = {"shop": [10, 2, 7], "date": ["2024-03-31", "2024-04-01", "2024-04-01"]}
    batch = drocli.batch(TABLE, SPEC, contexts, jobs=1).rows
    assert [(row.group["shop"], row.time[5:]) for row in plan] == [
        (s, t) for s in ("2", "10") for t in ("03-31", "04-01")
    ]
    assert [row.certificate for row in batch[:2]] == pytest.approx([plan[2].certificate, plan[1].certificate])
    assert batch[2].status == "error" and "no category '7'" in batch[2].message
    assert solved["certificate"] == pytest.approx(plan[2].certificate, rel=1e-7)
    assert by_pyomo(TABLE, solved["spec"]).certificate == pytest.approx(plan[2].certificate, rel=1e-6)


def test_a_result_says_why_and_verifies_without_a_fit(solved, monkeypatch):
    forecast = solved["forecast"]
    assert forecast["mean"]["demand"] + forecast["margin"]["demand"] == pytest.approx(
        solved["decision"]["demand"]
    )
    assert "weekday -" in forecast["why"]["demand"] and "safety margin" in forecast["why"]["demand"]
    monkeypatch.delattr(auto, "AutoForecaster")
    assert failed_checks(TABLE, json.loads(json.dumps(solved))) == []


@pytest.mark.parametrize(
    "path",
    [
        ("horizon",),
        ("mean", "demand"),
        ("spread", "demand"),
        ("margin", "demand"),
        ("drivers", "demand", "weekday"),
        *(("errors", 5, *end) for end in (("row",), ("mean", 0), ("spread", 0), ("error", 0))),
        ("quantiles", "demand", 9),
        ("scores", 3),
    ],
    ids=str,
)
def test_verify_notices_an_edited_forecast(solved, path):
    edited = copy.deepcopy(solved)
    part = edited["forecast"]
    for key in path[:-1]:
        part = part[key]
    part[path[-1]] += 3
    assert failed_checks(TABLE, edited)


def test_several_outcomes_share_their_limit_and_verify():
    table = daily(weekly_pattern(80, 50), cake=np.random.default_rng(5).poisson(weekly_pattern(80, 30)))
    spec = spec_of(outcomes=["demand", "cake"], constraints=["demand + cake <= 70"])
    result = drocli.solve(table, spec, excess=0.01, jobs=1)
    assert sum(result.decision.values()) == pytest.approx(70) and result.decision["cake"] == pytest.approx(
        26, abs=4
    )
    assert failed_checks(table, result.to_dict()) == []
    assert drocli.plan(table, spec, excess=0.01, jobs=1).rows[0].certificate == pytest.approx(
        result.certificate
    )


@pytest.mark.parametrize("problem", [{}, {"lead_time": 1}], ids=str)
def test_later_rows_never_change_an_earlier_decision_of_a_backtest(cli, folder, problem):
    random = np.random.default_rng(3)
    table = TABLE.with_columns(heat=random.normal(size=180), out=(random.random(180) < 0.1) * 1)
    spec = spec_of(groups=["shop"], features=["heat"], data={"sold_out": "out = 1"}, **problem)
    (folder / "t.yaml").write_text(yaml.safe_dump(spec))
    # From the 20th on one shop shuts and the other booms. That day's features are known in advance.
    changed = pl.when(pl.col("date") < "2024-03-20").then("demand").otherwise((pl.col("shop") == "2") * 900.5)
    hotter = pl.col("heat") + (pl.col("date") > "2024-03-20") * 50
    decided = []
    for each in (table, table.with_columns(demand=changed, heat=hotter)):
        each.write_csv(folder / "t.csv")
        cli("backtest t.csv --spec t.yaml --methods drotrimm --refit 15 --jobs 1 --decisions d.csv")
        rows = [row for row in records((folder / "d.csv").read_text()) if row["method"] == "drotrimm"]
        decided.append(
            [
                [
                    (r["decision.demand"], r["certificate"])
                    for r in rows
                    if (r["date"] <= "2024-03-20") == early
                ]
                for early in (True, False)
            ]
        )
    assert decided[0][0] == decided[1][0] and len(decided[0][0]) >= 24
    assert decided[0][1] != decided[1][1]


def test_the_backtest_nears_the_best_possible_cost_with_a_tight_bound():
    table = shops({"a": 30, "b": 60, "c": 120}, days=500)
    score = drocli.backtest(
        table, spec_of(groups=["shop"]), refit="never", methods=["drotrimm"], jobs=1
    ).methods["drotrimm"]
    # For normal demand the least cost is (holding + backorder) * density(z) * deviation.
    best = 10 * 0.1755 * np.mean([np.sqrt(weekly_pattern(7, level)) for level in (30, 60, 120)])
    assert score.cost == pytest.approx(best, rel=0.1)
    assert 1 <= score.certificate / best <= 1.25


def test_plan_writes_its_columns_and_plot_and_export_its_model(cli, files, folder):
    out = cli(f"plan {files} --excess 0.01 --format csv --plot p.svg").out
    header = "shop,date,status,decision.demand,certificate,expected_cost,forecast.demand,excess,message"
    assert out.splitlines()[0] == header + ",fill_rate,runs_out,flags,at_stake"
    assert all(float(row["expected_cost"]) < float(row["certificate"]) for row in records(out))
    assert all(
        word in (folder / "p.svg").read_text() for word in ("history", "forecast", "order", "worst case")
    )
    cli(f"export {files} --context shop=2 --excess 0.01 -o m.lp")
    assert "min" in (folder / "m.lp").read_text()


def test_the_next_period_is_the_tables_and_skips_closed_weekdays():
    table = shops({"a": 50, "b": 50}, days=69).filter(pl.col("date").str.to_date().dt.weekday() < 7)
    table = table.filter((pl.col("shop") == "a") | (pl.col("date") < "2024-02-20"))
    rows = drocli.plan(table, spec_of(groups=["shop"]), excess=0, jobs=1).rows
    assert [row.time for row in rows] == ["2024-03-11"] * 2 and "last row is from 2024-02-19" in rows[
        1
    ].message


def test_without_a_forecast_plan_is_solve_for_each_series():
    spec = spec_of(
        "none", ["shop"], data={"derive": {"weekday": {"calendar": "weekday"}, "last": {"lag": 7}}}
    )
    planned = drocli.plan(TABLE, spec, ahead=2, excess=0.02, jobs=1)
    contexts = [{"shop": row.group["shop"], "date": row.time} for row in planned.rows]
    assert orders(planned) == [
        drocli.solve(TABLE, spec, context=c, excess=0.02).decision["demand"] for c in contexts
    ]


def test_a_bad_cell_of_the_contexts_spoils_only_its_row(cli, files, folder):
    TABLE.with_columns(heat=np.arange(180) % 5).write_csv(folder / "t.csv")
    (folder / "c.csv").write_text("date,heat\n2024-03-31,warm\n2024-04-01,3\n")
    rows = records(
        cli(f"plan {files} --set features=heat --excess 0 --ahead 2 --contexts c.csv --format csv", 5).out
    )
    assert [row["status"] for row in rows] == ["error", "optimal"] * 2 and "line 2" in rows[0]["message"]
