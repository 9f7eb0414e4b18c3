"""A backtest with trading costs, against a linear program written here for each day."""

import numpy as np
import pytest
from scipy.optimize import linprog
from support import mean_cvar, records

import drocli
from drocli.policy.wealth import max_drawdown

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


DAYS = np.datetime64("2024-01-01") + 7 * np.arange(len(RETURNS))
FRACTIONS = dict(zip(ASSETS, RETURNS.T / 10, strict=True)) | {"day": DAYS.astype(str)}


def traded_in_money(every, fee, choose):
    """Each day's return and certificate, and each trade's size and target, from holdings kept in money."""
    holdings, earned, certificates, sizes, targets = np.full(3, 1 / 3), [], [], [], []
    for day in range(FIRST, len(RETURNS)):
        wealth, size = holdings.sum(), 0.0
        if (day - FIRST) % every == 0:
            target, certificate = choose(day, holdings / wealth)
            size, holdings = np.abs(target - holdings / wealth).sum(), target * wealth
            certificate -= fee * size
            targets.append(target)
        holdings = holdings * (1 + RETURNS[day] / 10)
        earned.append(holdings.sum() / wealth - 1)
        certificates.append(certificate + fee * size)
        sizes.append(size)
    return map(np.array, (earned, certificates, sizes, targets))


@pytest.mark.parametrize(
    ("every", "fee", "refit"), [(1, 0.005, 1), (3, 0.005, 2), (4, None, 1), (50, 0.005, 4)]
)
def test_rebalancing_matches_holdings_kept_in_money(every, fee, refit):
    def best(day, held):
        fitted = day - (day - FIRST) % refit
        return best_weights(RETURNS[fitted - WINDOW : fitted] / 10, held, [fee or 0] * 3, 0.005)

    spec = spec_with(trading_cost=fee) | {"data": {"time": "day"}}
    options = {"refit": refit, "window": WINDOW, "rebalance": every, "jobs": 1}
    scores = drocli.backtest(FRACTIONS, spec, methods=["drotrimm", "equal"], excess=0.005, **options).methods
    for method, choose in (("equal", lambda day, held: (np.full(3, 1 / 3), 0)), ("drotrimm", best)):
        earned, certificates, sizes, targets = traded_in_money(every, fee or 0, choose)
        score, net = scores[method], earned - (fee or 0) * sizes
        wealth = np.r_[1, np.cumprod(1 + net)]
        risk = mean_cvar(earned, np.full(10, 0.1), TAIL, RETURN_WEIGHT)
        assert score.cost == pytest.approx(risk + (earned - net).mean())
        assert score.turnover == pytest.approx(np.abs(np.diff(targets, axis=0)).sum() / 9, abs=1e-7)
        assert score.turnover_with_drift == pytest.approx(sizes[1:].mean(), abs=1e-7)
        assert score.sharpe_ratio == pytest.approx(net.mean() / net.std(ddof=1) * np.sqrt(365.25 / 7))
        assert score.max_drawdown == pytest.approx(max(1 - wealth[k:].min() / wealth[k] for k in range(11)))
    assert score.certificate == pytest.approx(certificates.mean())


def test_a_limit_on_turnover_counts_from_the_drifted_weights():
    options = {"refit": 1, "window": WINDOW, "methods": ["pooled"], "jobs": 1}
    held = drocli.backtest(FRACTIONS, spec_with(max_turnover=0), rebalance=2, **options).methods["pooled"]
    assert held.turnover_with_drift == pytest.approx(0, abs=1e-7) and held.turnover > 0.01
    fixed = drocli.backtest(FRACTIONS, spec_with(max_turnover=0), **options).methods["pooled"]
    assert fixed.turnover == pytest.approx(0, abs=1e-7) and fixed.turnover_with_drift > 0.01


def test_cash_takes_no_part_in_the_drift():
    table = {"a": [0.0, 0.1, 1.0, -0.5], "b": [0.1, 0.0, 1.0, -0.5]}
    spec = {"problem": {"outcomes": ["a", "b"], "invested": 0.5}}
    score = drocli.backtest(table, spec, test=0.5, methods=["equal"], rebalance=2, jobs=1).methods["equal"]
    # Half a unit doubles and halves, beside half a unit of cash.
    assert score.mean_return == pytest.approx((1 / 2 - 1 / 3) / 2)
    assert score.max_drawdown == pytest.approx(1 / 3)
    assert max_drawdown(np.array([0.1, -1.2, 0.3])) == 1


def test_only_fractions_compound(cli, folder):
    np.savetxt(folder / "returns.csv", RETURNS, "%.3f", ",", header=",".join(ASSETS), comments="")
    (folder / "spec.yaml").write_text(str(spec_with()))
    cli("backtest returns.csv --spec spec.yaml --methods equal --jobs 1 -o scores.csv")
    [*_, drift, sharpe, drawdown] = records((folder / "scores.csv").read_text())[0].items()
    earned = RETURNS[FIRST:].mean(axis=1)
    assert (drift, drawdown) == (("turnover_with_drift", ""), ("max_drawdown", ""))
    assert float(sharpe[1]) == pytest.approx(earned.mean() / earned.std(ddof=1))
    for table, spec, rebalance, message in [
        (folder / "returns.csv", spec_with(), 2, "as fractions"),
        (FRACTIONS, spec_with(), 0, "--rebalance '0' is not allowed"),
        (FRACTIONS, {"problem": {"outcomes": ["a"]}}, 2, "is for portfolios"),
    ]:
        with pytest.raises(drocli.InputError, match=message):
            drocli.backtest(table, spec, rebalance=rebalance)
