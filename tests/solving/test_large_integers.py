"""Whole orders in the billions, which must cost what fractional ones do but for their rounding."""

import json

import numpy as np
import pytest

import drocli
from drocli.solvers import large_numbers

RANDOM = np.random.default_rng(0)
Z, NOISE = RANDOM.normal(size=20), RANDOM.normal(size=(6, 20))


def cash_case(items, unit, **problem):
    table = {"z": Z} | {f"y{j + 1}": (40 + 5 * Z + 9 * NOISE[j]) * unit for j in range(items)}
    problem = {"type": "newsvendor", "integer": True} | problem
    return table, {"problem": problem, "context": {"z": 0.4}, "ambiguity": {"budget": {"excess": 0.2}}}


@pytest.mark.parametrize("unit", [1e7, 1e10, 1e12])
@pytest.mark.parametrize(("items", "problem"), [(1, {}), (2, {}), (6, {}), (6, {"risk": {"tail": 0.3}})])
def test_they_cost_what_fractions_do_in_a_larger_unit(items, problem, unit):
    table, spec = cash_case(items, unit, **problem)
    expected = unit * drocli.solve(*cash_case(items, 1, **problem, integer=False)).certificate
    result, [row] = drocli.solve(table, spec), drocli.batch(table, spec, contexts={"z": [0.4]}, jobs=1).rows
    assert all(order % 1 == 0 for each in (result, row) for order in each.decision.values())
    assert [result.certificate, row.certificate] == pytest.approx([expected] * 2, rel=1e-6)


def test_a_small_item_beside_a_large_one_keeps_a_sensible_order():
    table, spec = cash_case(2, 1)
    table["y1"] = table["y1"] * 1e10
    whole, exact = (drocli.solve(table, spec, overrides={"problem.integer": each}) for each in (True, False))
    assert whole.certificate == pytest.approx(exact.certificate, rel=1e-6)
    assert table["y2"].min() < whole.decision["y2"] <= np.ceil(table["y2"].max())


@pytest.mark.parametrize("sense", ["=", "<="])
def test_a_shared_total_is_met_to_the_unit(sense, cli, folder):
    table, spec = cash_case(3, 1e10, constraints=[f"y1 + y2 + y3 {sense} 1200000000001"])
    np.savetxt(
        "cash.csv", np.column_stack(list(table.values())), "%.2f", ",", header="z,y1,y2,y3", comments=""
    )
    (folder / "cash.yaml").write_text(json.dumps(spec))
    cli("solve cash.csv --spec cash.yaml -o cash.json")
    cli("verify cash.csv cash.json")
    spare = 1200000000001 - sum(json.loads((folder / "cash.json").read_text())["decision"].values())
    assert 0 <= spare <= (0 if sense == "=" else 3)


def test_where_rounding_is_not_exact_the_search_runs_or_says_that_it_cannot(monkeypatch):
    table, spec = cash_case(2, 1)
    expected = drocli.solve(table, spec).certificate
    monkeypatch.setattr(large_numbers, "LARGE_INTEGER", 1)
    assert drocli.solve(table, spec).certificate == pytest.approx(expected, rel=1e-9)
    monkeypatch.setattr(large_numbers, "HUGE_INTEGER", 1)
    with pytest.raises(drocli.SolverError, match="y1, y2 are too large to search"):
        drocli.solve(table, spec)
