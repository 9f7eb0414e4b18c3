import numpy as np
import pytest
from support import SAMPLES, columns_of, mean_cvar, records

import drocli
from drocli.data import load
from drocli.parallel import Runner
from drocli.policy.backtest import backtest
from drocli.policy.schedule import Schedule

SHOP = {name: column[:120] for name, column in columns_of(SAMPLES / "shop.csv").items()}
MARKET = {name: column[:60] for name, column in columns_of(SAMPLES / "portfolio.csv").items()}
SPEC = {
    "problem": {"outcomes": "bread", "backorder": 4},
    "features": ["weekday", "temperature"],
    "data": {"time": "date"},
    "tune": {"excess": [0, 0.01, 0.1, 1]},
}
PORTFOLIO = {"features": ["z1", "z2"], "ambiguity": {"budget": {"excess": 0.1}}}


def tracks_of(table, spec, methods, **schedule):
    result, tracks = backtest(table, load(spec), Schedule(**schedule), methods, Runner(jobs=1))
    return result, {track.method: track for track in tracks}


@pytest.mark.parametrize(
    ("metric", "methods"), [("plain", ["drotrimm", "forest"]), ("learned", ["drotrimm"])]
)
def test_changing_a_later_row_cannot_change_an_earlier_decision(metric, methods):
    derive = {"yesterday": {"lag": 1}, "week": {"mean": 7}}
    spec = SPEC | {"features": [*SPEC["features"], *derive], "ambiguity": {"metric": metric}}
    spec["data"] = spec["data"] | {"derive": derive}
    changed = {name: column.copy() for name, column in SHOP.items()}
    changed["bread"][100:] *= 9
    changed["temperature"][101:] += 40
    changed["weekday"][119] = "AAA"
    before, after = (tracks_of(table, spec, methods, refit=20)[1] for table in (SHOP, changed))
    for method, track in before.items():
        earlier = track.test.rows <= 100
        assert earlier.sum() == 10
        assert (after[method].x[earlier] == track.x[earlier]).all()
        assert (after[method].certificates[earlier] == track.certificates[earlier]).all()
        assert (after[method].x[~earlier] != track.x[~earlier]).any()


@pytest.mark.parametrize("window", [None, 40])
def test_each_decision_is_a_solve_on_the_earlier_rows(window):
    spec = SPEC | {"ambiguity": {"budget": {"excess": 0.05}}}
    result, tracks = tracks_of(SHOP, spec, ["drotrimm"], test=0.05, refit=1, window=window)
    costs = []
    for place, row in enumerate(range(114, 120)):
        earlier = {name: column[row - (window or row) : row] for name, column in SHOP.items()}
        solved = drocli.solve(earlier, spec, context={name: SHOP[name][row] for name in spec["features"]})
        assert tracks["drotrimm"].certificates[place] == pytest.approx(solved.certificate)
        left = solved.decision["bread"] - SHOP["bread"][row]
        costs.append(max(left, -4 * left))
    ours, pooled = result.methods.values()
    assert ours.cost == pytest.approx(np.mean(costs))
    assert ours.saving == pytest.approx(1 - ours.cost / pooled.cost)


def test_groups_are_separate_series_and_their_scores_are_averaged():
    cakes = SHOP | {"bread": SHOP["cake"]}
    both = {name: np.append(SHOP[name], cakes[name]) for name in SHOP} | {"store": np.repeat([1, 2], 120)}
    grouped = drocli.backtest(both, SPEC, methods=["drotrimm"], overrides={"data.group_by": "store"}, jobs=2)
    alone = [
        drocli.backtest(t, SPEC, methods=["drotrimm"], jobs=1).methods["drotrimm"] for t in (SHOP, cakes)
    ]
    assert [group.methods["drotrimm"] for group in grouped.groups] == alone
    score = grouped.methods["drotrimm"]
    assert score.saving == pytest.approx(np.mean([each.saving for each in alone]))
    assert score.saving_interval[0] < score.saving < score.saving_interval[1]


def test_a_portfolio_is_scored_by_its_realised_mean_cvar():
    result, tracks = tracks_of(MARKET, PORTFOLIO, ["drotrimm", "equal"], refit="never")
    returns = np.column_stack([MARKET[f"y{j}"][45:] for j in range(1, 7)])
    for method, weights in (("drotrimm", tracks["drotrimm"].x[:, :6]), ("equal", np.full((15, 6), 1 / 6))):
        gains, score = (weights * returns).sum(axis=1), result.methods[method]
        assert score.cost == pytest.approx(mean_cvar(gains, np.full(15, 1 / 15), 0.5, 0.1))
        assert score.cost == pytest.approx(tracks[method].costs.mean())
        assert score.mean_return == pytest.approx(gains.mean())
        assert score.turnover == pytest.approx(np.abs(np.diff(weights, axis=0)).sum(axis=1).mean(), abs=1e-12)


def test_each_day_trades_from_the_day_before():
    _, tracks = tracks_of(MARKET, PORTFOLIO | {"problem": {"max_turnover": 0.1}}, ["drotrimm"])
    weights = np.vstack([np.full(6, 1 / 6), tracks["drotrimm"].x[:, :6]])
    assert np.abs(np.diff(weights, axis=0)).sum(axis=1).max() == pytest.approx(0.1)
    assert np.abs(weights[-1] - weights[0]).sum() > 0.2


def test_the_command_writes_every_form(cli, folder):
    line = "backtest shop.csv --spec shop.yaml --methods drotrimm,knn --refit never --excess 0.01"
    methods = cli(f"{line} --format json --decisions rows.csv").json["methods"]
    assert list(methods) == ["drotrimm", "knn", "pooled"] and methods["drotrimm"]["saving"] > 0.5
    rows = [row for row in records((folder / "rows.csv").read_text()) if row["method"] == "knn"]
    assert np.mean([float(row["cost"]) for row in rows]) == pytest.approx(methods["knn"]["cost"])
    assert float(records(cli(f"{line} --format csv").out)[1]["cost"]) == methods["knn"]["cost"]
    assert "90% interval" in cli(line).out


def test_the_papers_model_gives_the_same_certificates(cli):
    line = "backtest newsvendor.csv --methods drotrimm --excess 0.05 --test 0.01 --format json"
    ours, papers = (cli(f"{line} --engine {each}").json["methods"]["drotrimm"] for each in ("auto", "pyomo"))
    assert papers["certificate"] == pytest.approx(ours["certificate"])


@pytest.mark.parametrize("options", ["--test 1", "--refit 0", "--refit often", "--window 1", "--methods kn"])
def test_bad_options_are_refused(cli, options):
    assert options.split()[1] in cli(f"backtest shop.csv --spec shop.yaml {options}", 2).err
