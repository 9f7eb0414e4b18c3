"""`forecast: volatility`, against rows rescaled by hand, and on returns whose volatility comes in spells."""

import highspy
import numpy as np
import pytest
from support import by_pyomo, failed_checks

import drocli
from drocli.data import load
from drocli.parallel import Runner
from drocli.policy.backtest import backtest
from drocli.policy.schedule import Schedule
from drocli.policy.solve import export
from drocli.solvers.compact.row_generation import RowGeneration

ASSETS = ["a", "b", "c"]
PLAIN = {"problem": {"outcomes": ASSETS, "tail": 0.1}, "data": {"time": "day"}}
SPEC = PLAIN | {"forecast": "volatility", "ambiguity": {"budget": {"excess": 0.02}}}


def garch(days, seed=0):
    """A market and three assets of its own, each GARCH(1, 1)."""
    random, variance, returns = np.random.default_rng(seed), np.ones(4), []
    for _ in range(days):
        shocks = np.sqrt(variance) * random.normal(size=4)
        variance = 0.02 + 0.1 * shocks**2 + 0.88 * variance
        returns.append(0.01 * shocks[0] + 0.005 * shocks[1:])
    return np.array(returns)


def table_of(returns):
    days = np.datetime64("2020-01-01") + np.arange(len(returns))
    feature = np.random.default_rng(9).normal(size=len(returns))
    return dict(zip(ASSETS, returns.T, strict=True)) | {"day": days.astype(str), "z": feature}


def multiple_by_hand(returns):
    weights = 0.94 ** np.arange(len(returns))[::-1]
    return 0.98 * np.average(returns**2, axis=0, weights=weights) / (returns**2).mean(axis=0) + 0.02


def volatility_by_hand(returns):
    multiple = multiple_by_hand(returns)
    if len(returns) >= 20:
        market = []
        for so_far in (returns[: row + 1] for row in range(len(returns))):
            if len(risky := so_far.T[so_far.min(axis=0) < 0]):
                market.append(np.mean(risky[:, -1] / np.sqrt((risky**2).mean(axis=1))))
        multiple = np.sqrt(multiple * multiple_by_hand(np.array(market)))
    return np.sqrt((returns**2).mean(axis=0) * multiple)


def rescaled_by_hand(returns, known):
    past = [volatility_by_hand(returns[: row + (row < 20)]) for row in range(len(returns))]
    return table_of(returns / past * volatility_by_hand(known) * (1 + 3 * 0.008))


@pytest.mark.parametrize("keys", [{}, {"context": {"z": 0.3}}, {"method": "knn", "context": {"z": 0}}])
def test_it_only_rewrites_the_rows(keys):
    returns = garch(120)
    table, spec = table_of(returns), SPEC | keys
    result = drocli.solve(table, spec)
    by_hand = drocli.solve(rescaled_by_hand(returns, returns), spec | {"forecast": "none"})
    assert result.certificate == pytest.approx(by_hand.certificate)
    assert result.decision == pytest.approx(by_hand.decision, abs=1e-5)
    assert result.certificate == pytest.approx(by_pyomo(table, spec).certificate)
    saved = result.to_dict()
    assert not failed_checks(table, saved)
    del saved["spec"]["forecast"]
    assert failed_checks(table, saved)


def test_an_export_has_the_rescaled_rows(tmp_path):
    table = table_of(garch(80))
    (tmp_path / "model.lp").write_bytes(export(table, load(SPEC), Runner(), "lp"))
    solver = highspy.Highs()
    solver.silent()
    solver.readModel(str(tmp_path / "model.lp"))
    solver.run()
    assert solver.getObjectiveValue() == pytest.approx(drocli.solve(table, SPEC).certificate)


@pytest.mark.parametrize("context", [{}, {"z": 0.5}])
def test_a_date_takes_the_volatility_known_before_it(context):
    returns = garch(120)
    table, spec = table_of(returns), SPEC | {"features": list(context)}
    days = {"2020-03-01": 60, "2020-04-10": 100, "2021-01-01": 120}
    contexts = {"day": list(days)} | {name: [value] * 3 for name, value in context.items()}
    decided = drocli.batch(table, spec, contexts=contexts, jobs=1).rows
    for row, (day, known) in zip(decided, days.items(), strict=True):
        rows = rescaled_by_hand(returns, returns[:known])
        expected = drocli.solve(rows, spec | {"forecast": "none"}, context=context).certificate
        result = drocli.solve(table, spec, context=context | {"day": day})
        assert (row.certificate, result.certificate) == pytest.approx((expected, expected))
        assert not failed_checks(table, result.to_dict())


def track_of(returns, spec, **schedule):
    return backtest(table_of(returns), load(spec), Schedule(**schedule), ["drotrimm"], Runner(jobs=1))[1][0]


@pytest.mark.parametrize("window", [None, 70])
def test_a_backtest_rescales_the_rows_of_its_fit_to_each_day(window):
    returns = garch(100)
    track, first = track_of(returns, SPEC, test=0.05, refit="never", window=window), 95 - (window or 95)
    for day, certificate in enumerate(track.certificates, 95):
        rows = rescaled_by_hand(returns[first:95], returns[first:day])
        assert certificate == pytest.approx(drocli.solve(rows, SPEC | {"forecast": "none"}).certificate)
    assert track.test.outcomes == pytest.approx(returns[95:])


@pytest.mark.parametrize(
    ("problem", "keys", "rebalance"),
    [
        ({}, {"ambiguity": {"budget": "tune"}}, None),
        ({"trading_cost": 1e-4, "max_turnover": 0.2}, {"features": ["z"]}, None),
        ({"trading_cost": 1e-4}, {}, 3),
    ],
)
def test_later_rows_change_no_earlier_decision(problem, keys, rebalance):
    returns, spec = garch(100), SPEC | keys | {"problem": SPEC["problem"] | problem}
    shocked = returns * np.where(np.arange(100) >= 89, [[5], [-1], [0.2]], 1).T
    calm, stormy = (
        track_of(each, spec, test=0.2, refit=6, rebalance=rebalance) for each in (returns, shocked)
    )
    assert np.array_equal(calm.x[:10], stormy.x[:10])
    assert np.array_equal(calm.certificates[:10], stormy.certificates[:10])
    assert np.abs(calm.certificates[12:] / stormy.certificates[12:] - 1).max() > 0.05


def test_the_certificate_follows_calm_and_stormy_spells():
    returns, ratios = garch(2400), {}
    recent = [returns[day - 20 : day].mean(axis=1).std() for day in range(600, 2400, 3)]
    thirds = np.array_split(np.argsort(recent), 3)
    for forecast in ("none", "volatility"):
        track = track_of(returns, SPEC | {"forecast": forecast}, test=0.75, refit="never", rebalance=3)
        losses, bounds = -track.returns.reshape(-1, 3), track.certificates[::3]
        ratios[forecast] = [bounds[k].mean() / np.sort(losses[k], None)[-60:].mean() for k in thirds]
    assert all(0.85 < each < 1.4 for each in ratios["volatility"])
    assert ratios["none"][0] > 1.5 * ratios["none"][2]


@pytest.mark.parametrize("rate", [0, 1e-4])
def test_cash_keeps_its_rate_in_a_storm(rate):
    returns = garch(200)
    returns[-20:] *= 4
    returns[:, 0] = rate
    result = drocli.solve(table_of(returns), SPEC | {"ambiguity": {}}, jobs=1)
    assert result.decision["a"] == pytest.approx(1)
    assert result.certificate == pytest.approx(-1.1 * rate, abs=1e-12)


@pytest.mark.parametrize("flat", [slice(200), slice(298), slice(50, 200)])
def test_an_asset_that_did_not_trade_looks_neither_safe_nor_wild(flat):
    returns = garch(300)
    spec = SPEC | {"problem": SPEC["problem"] | {"min": {"a": 1}}}
    usual = drocli.solve(table_of(returns), spec).certificate
    returns[flat, 0] = 0
    assert 0.6 < drocli.solve(table_of(returns), spec).certificate / usual < 1.6
    assert np.isfinite(track_of(returns, SPEC, test=0.4, rebalance=10).certificates).all()


def volatility_warnings(returns, spec=PLAIN):
    return [
        each for each in drocli.solve(table_of(returns), spec, excess=0).warnings if "as volatile" in each
    ]


def test_without_it_a_change_in_volatility_draws_a_warning():
    for seed in range(20):
        steady = 0.01 * np.random.default_rng(seed).standard_t(4, (300, 3))
        assert not volatility_warnings(steady)
    for factor, word in ((3, "too low"), (0.3, "too high")):
        changed = np.vstack([steady[:-20], factor * steady[-20:]])
        assert word in volatility_warnings(changed)[0]
        assert not volatility_warnings(changed, SPEC)


@pytest.mark.parametrize("features", [[], ["z"]])
@pytest.mark.parametrize(("factor", "forecast"), [(1, "none"), (4, "none"), (4, "volatility")])
def test_batch_fit_and_backtest_warn_as_solve_does(features, factor, forecast):
    returns = 0.01 * np.random.default_rng(1).standard_t(4, (240, 3))
    returns[-45:] *= factor
    table, spec = table_of(returns), PLAIN | {"features": features, "forecast": forecast}
    latest, options = {name: table[name][-1] for name in features}, {"excess": 0.02, "jobs": 1}

    def said(result):
        return [each for each in result.warnings if "forecast: volatility" in each]

    expected = said(drocli.solve(table, spec, context=latest, **options))
    assert len(expected) == (factor > 1 and forecast == "none")
    policy = drocli.fit(table, spec, **options)
    assert said(policy) == said(policy.decide(latest or None)) == expected
    if features:
        assert said(drocli.batch(table, spec, {"z": [0, 1]}, **options)) == expected
    assert len(said(drocli.backtest(table, spec, methods=["drotrimm"], **options))) == len(expected)


def test_days_that_start_from_the_day_before_equal_single_solves(monkeypatch):
    started, merge_at_hint = [], RowGeneration.merge_at_hint
    monkeypatch.setattr(
        RowGeneration, "merge_at_hint", lambda *given: started.append(merge_at_hint(*given)) or started[-1]
    )
    table = table_of(garch(700))
    days = table["day"][-12:].tolist()
    for day, row in zip(days, drocli.batch(table, SPEC, {"day": days}, jobs=1).rows, strict=True):
        alone = drocli.solve(table, SPEC, context={"day": day})
        assert row.certificate == pytest.approx(alone.certificate, rel=1e-9)
        assert row.decision == pytest.approx(alone.decision, abs=1e-6)
    assert sum(started) > 5


def test_a_derived_volatility_is_a_feature_only_on_request():
    table = table_of(garch(150))
    spec = SPEC | {"data": {"time": "day", "derive": {"recent": {"volatility": 10, "of": "a"}}}}
    assert drocli.solve(table, spec).certificate == pytest.approx(drocli.solve(table, SPEC).certificate)
    assert list(drocli.solve(table, spec | {"features": ["recent"]}).context) == ["recent"]


def test_tuning_is_tight_and_the_order_of_the_file_plays_no_part():
    table, spec = table_of(garch(400)), {"problem": PLAIN["problem"], "forecast": "volatility"}
    result = drocli.tune(table, spec, jobs=1)
    assert 1 < result.certificate / drocli.solve(table, spec, excess=0).certificate < 1.4
    assert not failed_checks(table, result.to_dict())
    backwards = {name: column[::-1] for name, column in table.items()}
    assert drocli.solve(backwards, spec, jobs=1).certificate == pytest.approx(result.certificate)


def test_demand_is_refused():
    with pytest.raises(drocli.InputError, match="for returns, not for demand"):
        drocli.solve({"y": [3, 4, 5]}, {"forecast": "volatility"})
