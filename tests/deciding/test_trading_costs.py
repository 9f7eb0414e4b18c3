"""A backtest with trading costs, against a linear program written here for each day."""

import numpy as np
import pytest
from scipy.optimize import linprog
from support import mean_cvar, records

import drocli

ASSETS = ["a", "b", "c"]
RETURNS = np.random.default_rng(3).normal(0.3, [1, 1.5, 2], size=(40, 3)).round(3)
FIRST, WINDOW, TAIL, RETURN_WEIGHT = 30, 12, 0.25, 0.5


def best_weights(returns, held, fees, excess):
    """The weights and their cost. The variables are weights, trades, shortfalls, threshold, largest weight.

    A Wasserstein ball adds its radius times the loss's steepest slope to the sample's cost.
    """
    count, assets = returns.shape
    eye, zeros, ones = np.eye(assets), np.zeros, np.ones
    steepest = excess * (RETURN_WEIGHT + 1 / TAIL)
    cost = np.r_[-RETURN_WEIGHT * returns.mean(axis=0), fees, ones(count) / (TAIL * count), 1, steepest]
    limits = np.block(
        [
            [eye, -eye, zeros((assets, count + 2))],
            [-eye, -eye, zeros((assets, count + 2))],
            [-returns, zeros((count, assets)), -np.eye(count), -ones((count, 1)), zeros((count, 1))],
            [eye, zeros((assets, assets + count + 1)), -ones((assets, 1))],
        ]
    )
    total = [np.r_[ones(assets), zeros(assets + count + 2)]]
    bounds = [(0, None)] * (2 * assets + count) + [(None, None)] * 2
    best = linprog(cost, limits, np.r_[held, -held, zeros(count + assets)], total, [1], bounds)
    return best.x[:assets], best.fun


def replayed(start, fees, excess, refit):
    """The weights held, from the start on, and each day's certificate."""
    weights, certificates = [np.array(start)], []
    for day in range(FIRST, len(RETURNS)):
        fitted = day - (day - FIRST) % refit
        chosen, certificate = best_weights(RETURNS[fitted - WINDOW : fitted], weights[-1], fees, excess)
        weights.append(chosen)
        certificates.append(certificate)
    return np.array(weights), certificates


def realised_cost(weights, fees):
    earned = (weights[1:] * RETURNS[FIRST:]).sum(axis=1)
    paid = np.abs(np.diff(weights, axis=0)) @ fees
    return mean_cvar(earned, np.full(len(earned), 1 / len(earned)), TAIL, RETURN_WEIGHT) + paid.mean()


def spec_with(**keys):
    problem = {"type": "portfolio", "outcomes": ASSETS, "tail": TAIL, "return_weight": RETURN_WEIGHT}
    return {"problem": problem | keys, "ambiguity": {"alpha": 1, "scale": "none"}}


@pytest.mark.parametrize("refit", [1, 4])
@pytest.mark.parametrize(
    ("keys", "start", "fees"),
    [
        ({"trading_cost": 0.05}, [1 / 3] * 3, [0.05] * 3),
        (
            {"trading_cost": {"a": 0.02, "b": 0.2, "c": 0.07}, "previous": {"c": 1}},
            [0, 0, 1],
            [0.02, 0.2, 0.07],
        ),
    ],
)
def test_scores_match_a_replay_by_linear_programs(keys, start, fees, refit):
    table, options = dict(zip(ASSETS, RETURNS.T, strict=True)), {"refit": refit, "window": WINDOW, "jobs": 1}
    scores = drocli.backtest(
        table, spec_with(**keys), methods=["drotrimm", "equal"], excess=0.05, **options
    ).methods
    for method, excess in (("drotrimm", 0.05), ("pooled", 0)):
        weights, certificates = replayed(start, fees, excess, refit)
        turnover = np.abs(np.diff(weights[1:], axis=0)).sum(axis=1).mean()
        assert turnover > 0.01
        assert scores[method].turnover == pytest.approx(turnover)
        assert scores[method].certificate == pytest.approx(np.mean(certificates))
        assert scores[method].cost == pytest.approx(realised_cost(weights, fees))
    equal = np.vstack([start, np.full((len(RETURNS) - FIRST, 3), 1 / 3)])
    assert scores["equal"].cost == pytest.approx(realised_cost(equal, fees))


def test_the_file_of_decisions_charges_the_same_fees(cli, folder):
    np.savetxt(folder / "returns.csv", RETURNS, "%.3f", ",", header=",".join(ASSETS), comments="")
    (folder / "spec.yaml").write_text(str(spec_with(trading_cost=0.05, previous={"c": 1})))
    options = f"--methods pooled --refit 1 --window {WINDOW} --jobs 1"
    cli(f"backtest returns.csv --spec spec.yaml {options} --decisions out.csv")
    rows = records((folder / "out.csv").read_text())
    weights, _ = replayed([0, 0, 1], [0.05] * 3, 0, 1)
    written = np.array([[float(row[f"decision.{asset}"]) for asset in ASSETS] for row in rows])
    assert written == pytest.approx(weights[1:], abs=1e-7)
    assert np.mean([float(row["cost"]) for row in rows]) == pytest.approx(realised_cost(weights, [0.05] * 3))
