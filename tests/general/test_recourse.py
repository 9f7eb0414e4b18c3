"""Second stages: their vertices, the search without them, their decisions, and what is refused."""

import numpy as np
import pytest
from scipy.optimize import linprog
from support import by_pyomo, failed_checks

import drocli
from drocli.model import SecondStage
from drocli.solvers.second_stage import solve_second_stage

AMBIGUITY = {"alpha": "sqrt", "budget": {"excess": 0.1}}


def demands(rows, count, seed=0):
    random = np.random.default_rng(seed)
    z = random.normal(size=rows)
    orders = random.poisson(random.uniform(10, 40, count) * np.exp(0.2 * z[:, None]))
    return {"z": z} | {f"y{j}": each for j, each in enumerate(orders.T)}


def shipping(depots, towns, seed=0, **keys):
    random = np.random.default_rng(seed)
    ship = [[f"w{i}_{j}" for j in range(towns)] for i in range(depots)]
    later = {name: random.uniform(0, 2) for line in ship for name in line}
    later |= {f"u{j}": random.uniform(5, 9) for j in range(towns)}
    rules = [f"{' + '.join(line)} <= x{i}" for i, line in enumerate(ship)]
    rules += [f"{' + '.join(line)} + u{j} >= y{j}" for j, line in enumerate(zip(*ship, strict=True))]
    costs = later | {f"x{i}": random.uniform(1, 2) for i in range(depots)}
    problem = {
        "decisions": {f"x{i}": {"min": 0} for i in range(depots)},
        "recourse": {"decisions": {name: {"min": 0} for name in later}, "constraints": rules},
        "loss": " + ".join(f"{cost:.2f}*{name}" for name, cost in costs.items()),
    }
    return {"problem": problem | keys, "context": {"z": 0.3}, "ambiguity": dict(AMBIGUITY)}


def one_item(loss, constraints, **later):
    problem = {"decisions": {"x": {"min": 0}}, "loss": loss}
    problem["recourse"] = {"decisions": later, "constraints": constraints}
    return {"problem": problem, "context": {"z": 0.3}, "ambiguity": dict(AMBIGUITY)}


@pytest.mark.parametrize("seed", range(25))
def test_vertices_and_rays_agree_with_the_program(seed):
    random = np.random.default_rng(seed)
    rows, columns = random.integers(2, 6, 2)
    matrix = random.integers(-2, 3, (rows, columns)) * 10.0 ** random.integers(-2, 3, columns)
    signed, equal = random.random(columns) < 0.8, random.random(rows) < 0.3
    cost = random.integers(0, 3, rows) @ matrix + signed * random.integers(0, 3, columns)
    needs, names = np.eye(rows, rows + 1)[:, :, None], tuple(map(str, range(columns)))
    stage = SecondStage(
        np.arange(rows),
        np.arange(0),
        names,
        cost,
        signed,
        matrix,
        equal,
        needs,
        0 * needs[0],
        ("",) * rows,
        solve_second_stage,
    )
    bounds = [(0 if each else None, None) for each in signed]
    for y in random.normal(size=(4, rows)):
        found = linprog(cost, -matrix[~equal], -y[~equal], matrix[equal], y[equal], bounds)
        assert found.success == (stage.rays @ y <= 1e-9).all()
        if found.success:
            assert stage.as_block(500).values(np.zeros(0), y[None]).max() == pytest.approx(
                found.fun, abs=1e-8
            )


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"risk": {"tail": 0.3, "weight": 0.6}},
        {"limits": [{"of": "y0 + y1 - x0", "tail": 0.3, "at_most": 0}]},
        {"decisions": {f"x{i}": {"min": 0, "integer": True} for i in range(4)}},
    ],
)
def test_a_recourse_with_too_many_vertices_to_list(keys):
    table, spec = demands(30, 8), shipping(4, 8, **keys)
    result = drocli.solve(table, spec)
    assert result.certificate == pytest.approx(by_pyomo(table, spec).certificate, rel=1e-7)
    assert not failed_checks(table, result.to_dict())


def test_a_support_that_the_worst_case_never_meets_needs_no_vertices():
    table, spec = demands(30, 12), shipping(5, 12)
    free = drocli.solve(table, spec).certificate
    spec["ambiguity"]["support"] = {f"y{j}": {"min": 0, "max": 1e9} for j in range(12)}
    assert drocli.solve(table, spec).certificate == pytest.approx(free, rel=1e-7)
    with pytest.raises(drocli.InputError, match="every vertex of the dual of problem.recourse"):
        drocli.solve(table, spec | {"ambiguity": AMBIGUITY | {"p": 2, "norm": 2}})


@pytest.mark.parametrize("geometry", [{}, {"p": 2, "norm": 2}, {"budget": {"excess": 0}}])
def test_selling_what_is_in_stock_is_the_newsvendor(geometry):
    table, spec = demands(40, 1), one_item("x - 5*sold + 4*y0", ["sold <= x", "sold <= y0"], sold={"min": 0})
    spec["ambiguity"] |= geometry | {"support": {"y0": {"min": 0}}}
    newsvendor = spec | {"problem": {"outcomes": "y0", "holding": 1, "backorder": 4}}
    result = drocli.solve(table, spec)
    assert result.certificate == pytest.approx(drocli.solve(table, newsvendor).certificate, rel=1e-6)
    for each in result.recourse:
        assert each.decision["sold"] == pytest.approx(min(result.decision["x"], each.outcomes["y0"]))


def test_separate_second_stages_are_not_multiplied_out():
    count = 14
    table, names = demands(30, count), range(count)
    later = {"decisions": {f"u{j}": {"min": 0} for j in names}}
    problem = {
        "decisions": {f"x{j}": {"min": 0} for j in names},
        "recourse": later | {"constraints": [f"x{j} + u{j} >= y{j}" for j in names]},
        "loss": " + ".join(f"x{j} + 5*u{j} - y{j}" for j in names),
    }
    spec = {"problem": problem, "context": {"z": 0.3}, "ambiguity": AMBIGUITY | {"p": 2, "norm": 2}}
    newsvendor = spec | {"problem": {"outcomes": list(table)[1:], "holding": 1, "backorder": 4}}
    assert drocli.solve(table, spec).certificate == pytest.approx(drocli.solve(table, newsvendor).certificate)


@pytest.mark.parametrize(
    ("loss", "constraints", "later", "words"),
    [
        ("x + 5*u", ["x + u >= y0"], {"u": {"min": 0, "integer": True}}, "whole-number recourse"),
        ("x + y0*u", ["x + u >= y0"], {"u": {"min": 0}}, "'y0' multiplies the recourse decision 'u'"),
        ("x + 5*u", ["x + y0*u >= 9"], {"u": {"min": 0}}, "'y0' multiplies the recourse decision 'u'"),
        ("x - 5*u", ["x + u >= y0"], {"u": {"min": 0}}, "without limit as the recourse decision 'u'"),
        ("x + 5*u", ["x >= y0"], {"u": {"min": 0}}, "holds no recourse decision"),
        ("x + 5*u", ["x + uu >= y0"], {"u": {"min": 0}}, "'uu' is neither"),
        ("x + 5*x", ["x >= y0"], {"x": {"min": 0}}, "this name is taken"),
        ("x + min(u, y0)", ["x + u >= y0"], {"u": {"min": 0}}, "bends the wrong way"),
        ("x + u*x", ["x + u >= y0"], {"u": {"min": 0}}, "is not affine"),
        ("x + abs(y0 - x)", [], {}, "there are none"),
    ],
)
def test_what_is_refused(loss, constraints, later, words):
    with pytest.raises(drocli.InputError, match=words):
        drocli.solve(demands(20, 1), one_item(loss, constraints, **later))


@pytest.mark.parametrize(
    ("constraints", "later", "named"),
    [
        (["x + u >= y0"], {"u": {"min": 0, "max": 5}}, "'max of u: 5', 'x + u >= y0' together"),
        (["u <= x", "u >= y0"], {"u": {"min": 0}}, "'u <= x', 'u >= y0' together"),
        (["u <= y0"], {"u": {"min": 0}}, "'u <= y0'"),
    ],
)
def test_an_outcome_without_a_recourse_names_the_constraints(constraints, later, named):
    with pytest.raises(drocli.InfeasibleError, match="slack with a price") as caught:
        drocli.solve(demands(20, 1), one_item("x + 5*u", constraints, **later))
    assert named in str(caught.value)


def test_decisions_without_any_recourse_are_ruled_out():
    table, spec = demands(20, 1), one_item("9*x + 5*u", ["3 <= w <= x", "w + u >= y0"], u={"min": 0}, w={})
    spec["problem"]["decisions"] = {"x": {}}
    assert drocli.solve(table, spec).decision == {"x": 3}
