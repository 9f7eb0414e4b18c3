"""`abs`, `max` and `min` in constraints, and `invested`, against linear programs written here."""

import itertools

import highspy
import numpy as np
import pytest
from scipy.optimize import linprog
from support import by_pyomo, failed_checks

import drocli
from drocli.data import load
from drocli.parallel import Runner
from drocli.policy.solve import export

ASSETS, TAIL, RETURN_WEIGHT, EXCESS = list("ABCDEF"), 0.25, 3.0, 0.002
GROSS = " + ".join(f"abs({name})" for name in ASSETS)
SIGNS = np.array(list(itertools.product([-1, 1], repeat=len(ASSETS))))


def returns_of(seed):
    random = np.random.default_rng(seed)
    return random.normal(np.linspace(-0.02, 0.03, 6), 0.02, (40, 6)) + random.normal(0, 0.02, (40, 1))


def portfolio(seed, **keys):
    problem = {"outcomes": ASSETS, "tail": TAIL, "return_weight": RETURN_WEIGHT, "min": -1} | keys
    ambiguity = {"alpha": 1, "scale": "none", "budget": {"excess": EXCESS}}
    return dict(zip(ASSETS, returns_of(seed).T, strict=True)), {"problem": problem, "ambiguity": ambiguity}


def least_cost(seed, matrix, rhs, total=(1, 1), held=range(6)):
    """With `matrix @ weights <= rhs`. The variables are weights, shortfalls, threshold and largest weight."""
    returns, eye = returns_of(seed), np.eye(6)
    cost = np.r_[-RETURN_WEIGHT * returns.mean(axis=0), [1 / (TAIL * 40)] * 40, 1, 0]
    cost[-1] = EXCESS * (RETURN_WEIGHT + 1 / TAIL)
    own = np.vstack([np.reshape(matrix, (-1, 6)), -np.ones(6), np.ones(6)])
    limits = np.block(
        [
            [-returns, -np.eye(40), -np.ones((40, 1)), np.zeros((40, 1))],
            [np.vstack([eye, -eye]), np.zeros((12, 41)), -np.ones((12, 1))],
            [own, np.zeros((len(own), 42))],
        ]
    )
    bounds = [(-1, 1) if j in held else (0, 0) for j in range(6)] + [(0, None)] * 40 + [(None, None)] * 2
    return linprog(cost, limits, np.r_[np.zeros(52), rhs, -total[0], total[1]], bounds=bounds).fun


def check(table, spec, expected):
    result = drocli.solve(table, spec)
    assert result.certificate == pytest.approx(expected, rel=1e-6, abs=1e-9)
    assert by_pyomo(table, spec).certificate == pytest.approx(expected, rel=1e-6, abs=1e-9)
    assert not failed_checks(table, result.to_dict())
    return result


@pytest.mark.parametrize(
    ("text", "matrix", "rhs"),
    [
        (f"{GROSS} <= 1.6", SIGNS, [1.6] * 64),
        (f"2 >= 1.25 * ({GROSS})", SIGNS, [1.6] * 64),
        ("abs(A) + abs(F) <= 0.3", SIGNS * [1, 0, 0, 0, 0, 1], [0.3] * 64),
        ("max(E, F) <= 0.2", np.eye(6)[4:], [0.2, 0.2]),
        ("min(A, B) >= -0.1", -np.eye(6)[:2], [0.1, 0.1]),
        (
            "abs(F - 0.1) <= min(A, 0.2)",
            np.outer([1, 1, -1, -1], np.eye(6)[5]) - np.outer([1, 0, 1, 0], np.eye(6)[0]),
            [0.1, 0.3, -0.1, 0.1],
        ),
    ],
)
def test_a_convex_constraint_is_its_linear_pieces(text, matrix, rhs):
    seed = len(text)
    expected = least_cost(seed, matrix, rhs)
    assert expected > least_cost(seed, [], []) + 1e-4
    check(*portfolio(seed, constraints=[text]), expected)


def test_an_export_and_verify_both_hold_the_constraint(tmp_path):
    table, spec = portfolio(0, constraints=[f"{GROSS} <= 1.6"])
    (tmp_path / "model.lp").write_bytes(export(table, load(spec), Runner(), "lp"))
    solver = highspy.Highs()
    solver.silent()
    solver.readModel(str(tmp_path / "model.lp"))
    solver.run()
    assert solver.getObjectiveValue() == pytest.approx(least_cost(0, SIGNS, [1.6] * 64))
    saved = drocli.solve(table, spec).to_dict()
    saved["spec"]["problem"]["constraints"] = [f"{GROSS} <= 1.5"]
    assert "the decision is feasible" in [each.name for each in failed_checks(table, saved)]


@pytest.mark.parametrize("unit", [1, 1e6])
@pytest.mark.parametrize(
    "keys",
    [
        {"type": "newsvendor"},
        {"type": "newsvendor", "integer": True},
        {"type": "newsvendor", "risk": {"tail": 0.5}, "limits": [{"tail": 1, "at_most": 1e9}]},
        {"decisions": {f"x{n}": {} for n in ASSETS}, "loss": " + ".join(f"abs(x{n} - {n})" for n in ASSETS)},
    ],
)
def test_every_type_of_problem_takes_them(keys, unit):
    table = dict(zip(ASSETS, unit * np.random.default_rng(1).poisson(10, (6, 12)), strict=True))
    terms = [f"({'x' * ('loss' in keys)}{name} - {20 * unit})" for name in ASSETS[:5]]
    pieces = [" + ".join(map("{}*{}".format, signs, terms)) for signs in SIGNS[::2]]
    spec, by_hand = (
        {
            "problem": {"outcomes": ASSETS, "constraints": [f"{each} <= {15 * unit}" for each in sides]}
            | keys,
            "ambiguity": {"budget": {"excess": 0.1}},
        }
        for sides in ([" + ".join(f"abs{each}" for each in terms)], pieces)
    )
    result = check(table, spec, drocli.solve(table, by_hand).certificate)
    assert np.abs(np.array([*result.decision.values()][:5]) / unit - 20).sum() == pytest.approx(15)


def test_recourse_constraints_take_them():
    def solved(*constraints):
        recourse = {"decisions": {"gap": {}}, "constraints": list(constraints)}
        problem = {"outcomes": ["y"], "decisions": {"x": {}}, "loss": "gap", "recourse": recourse}
        return drocli.solve({"y": [1, 2, 7]}, {"problem": problem}, excess=0)

    assert solved("abs(x - y) <= gap").certificate == pytest.approx(2)
    with pytest.raises(drocli.InputError, match="non-convex"):
        solved("min(y, 3) <= gap")


@pytest.mark.parametrize(
    "text",
    [
        "abs(A) >= 0.1",
        "abs(A) = 0.1",
        "min(A, B) <= 0",
        "abs(A) - abs(B) <= 1",
        "abs(abs(A) - 1) <= 0.5",
        "0.1 <= max(A, B) <= 1",
    ],
)
def test_a_constraint_that_is_not_convex_is_refused(text):
    with pytest.raises(drocli.InputError, match=r"the term '(abs|min|max)\(.*convex"):
        drocli.solve(*portfolio(0, constraints=[text]))


def test_a_conflict_names_the_constraint():
    with pytest.raises(drocli.InfeasibleError, match=r"(?s)sum to at least 1.2.*abs\(A\)"):
        drocli.solve(*portfolio(0, invested={"min": 1.2}, constraints=[f"{GROSS} <= 1.1"]))


@pytest.mark.parametrize(
    ("invested", "total"),
    [
        (0, (0, 0)),
        (1.5, (1.5, 1.5)),
        ({"min": 0.8, "max": 0.9}, (0.8, 0.9)),
        ({"max": -0.5}, (-6, -0.5)),
        ({"min": 2}, (2, 6)),
    ],
)
def test_invested_bounds_the_sum_of_the_weights(invested, total):
    check(*portfolio(2, invested=invested), least_cost(2, [], [], total))
    pairs = [least_cost(2, [], [], total, held) for held in itertools.combinations(range(6), 2)]
    check(*portfolio(2, invested=invested, max_holdings=2), min(pairs))


def test_one_holding_may_take_all_of_the_leverage():
    result = drocli.solve(*portfolio(2, invested=2, min=0, max=3, max_holdings=1))
    assert sorted(result.decision.values()) == pytest.approx([0] * 5 + [2])
