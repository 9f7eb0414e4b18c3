"""General problems against reference answers from CVXPY, the second engine and an explicit adversary."""

import json

import numpy as np
import pytest
import yaml
from general_instances import random_instance
from support import CASES, by_pyomo, columns_of, failed_checks

import drocli
from drocli.solvers.general import master, objective, solver

EXPECTED = json.loads((CASES / "general" / "expected.json").read_text())
LINEAR = [name for name in EXPECTED if "p2" not in name]


def case(name):
    return columns_of(CASES / EXPECTED[name]["data"]), yaml.safe_load((CASES / name).read_text())


@pytest.fixture
def unassisted(monkeypatch):
    """The general engine solves even what it would hand to the compact one, and lists no vertex unasked."""
    monkeypatch.setattr(solver, "as_plain", lambda model: None)
    monkeypatch.setattr(objective, "FEW_VERTICES", 0)


@pytest.mark.parametrize("name", EXPECTED)
def test_the_reference_cases(name):
    table, spec = case(name)
    result = drocli.solve(table, spec)
    assert result.certificate == pytest.approx(EXPECTED[name]["certificate"], rel=1e-6)
    assert not failed_checks(table, result.to_dict())


@pytest.mark.parametrize("name", LINEAR)
def test_the_second_engine_on_the_reference_cases(name):
    assert by_pyomo(*case(name)).certificate == pytest.approx(EXPECTED[name]["certificate"], rel=1e-6)


@pytest.mark.parametrize("name", [name for name in EXPECTED if "recourse" in name or "risk" in name])
def test_the_general_engine_alone_on_the_reference_cases(name, unassisted):
    table, spec = case(name)
    result = drocli.solve(table, spec)
    assert result.certificate == pytest.approx(EXPECTED[name]["certificate"], rel=1e-6)
    assert not failed_checks(table, result.to_dict())


@pytest.mark.parametrize("seed", range(14))
def test_the_engines_agree(seed):
    instance = random_instance(seed, linear=True)
    ours, papers = (solve(instance.table, instance.spec) for solve in (drocli.solve, by_pyomo))
    assert ours.certificate == pytest.approx(papers.certificate, rel=1e-6)


@pytest.mark.parametrize("name", ["general/limit-custom.yaml", "general/limit-shortage.yaml"])
def test_cutting_planes_on_the_reference_cases(name, monkeypatch):
    monkeypatch.setattr(master, "MIN_ROWS_FOR_CUTS", 0)
    monkeypatch.setattr(master, "ROWS_PER_SQUARED_VARIABLE", 0)
    assert drocli.solve(*case(name)).certificate == pytest.approx(EXPECTED[name]["certificate"], rel=1e-6)


@pytest.mark.parametrize("seed", range(100, 114))
def test_an_explicit_adversary_reaches_each_bound_and_no_more(seed):
    instance = random_instance(seed)
    result = drocli.solve(instance.table, instance.spec)
    values = [result.certificate, *(limit.value for limit in result.limits or [])]
    assert [instance.worst(result, k) for k in range(len(values))] == pytest.approx(values, 1e-5, 1e-5)
    assert all(limit.value <= limit.at_most + 1e-4 for limit in result.limits or [])
    assert not failed_checks(instance.table, result.to_dict())


@pytest.mark.parametrize("name", ["general/limit-custom.yaml", "general/concave-p2.yaml"])
def test_whole_decisions_are_the_best_whole_ones(name):
    table, spec = case(name)
    first, loose = next(iter(spec["problem"]["decisions"].values())), drocli.solve(table, spec)
    first["integer"] = True
    whole, fixed = drocli.solve(table, spec), {}
    for value in np.floor(next(iter(loose.decision.values()))) + np.arange(2):
        first.update(min=value, max=value, integer=False)
        fixed[value] = drocli.solve(table, spec).certificate
    assert next(iter(whole.decision.values())) == min(fixed, key=fixed.get)
    assert whole.certificate == pytest.approx(min(fixed.values()), rel=1e-6)
