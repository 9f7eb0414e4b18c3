import numpy as np
import pytest
import yaml

import drocli

DAYS = (np.datetime64("2024-01-01") + np.arange(60)).astype(str)
RANDOM = np.random.default_rng(0)


def started(cli, folder, columns, options="", budget="--set tune.resamples=5"):
    """The starter spec for these columns, once it has run as it is."""
    lines = [columns, *zip(*columns.values(), strict=True)]
    (folder / "table.csv").write_text("".join(";".join(map(str, line)) + "\n" for line in lines))
    cli(f"init table.csv -o start.yaml {options}")
    cli(f"solve table.csv --spec start.yaml {budget}")
    return yaml.safe_load((folder / "start.yaml").read_text())


def test_it_finds_time_groups_features_and_demand(cli, folder):
    columns = {"Day": np.tile(DAYS, 2), "store": np.repeat([4, 17], 60), "on: sale?": ["NO", "#1", "~"] * 40}
    columns |= {"temp": RANDOM.normal(9, 4, 120).round(1), "units sold": RANDOM.poisson(30, 120)}
    spec = started(cli, folder, columns, budget="--set tune.resamples=5 --context store=4")
    assert (spec["problem"]["outcomes"], spec["features"][:2]) == (["units sold"], ["on: sale?", "temp"])
    assert (spec["data"]["time"], spec["data"]["group_by"]) == ("Day", ["store"])


def test_prices_make_a_portfolio(cli, folder):
    prices = {name: 50 * np.exp(RANDOM.normal(0.01, 0.01, 60).cumsum()) for name in ("AAA", "B.B", "Index")}
    spec = started(cli, folder, {"Date": DAYS} | prices)
    assert (spec["problem"]["type"], spec["problem"]["outcomes"]) == ("portfolio", ["AAA", "B.B"])
    assert spec["data"]["prices"] and spec["forecast"] == "volatility"
    assert not {"features", "tune"} & set(spec) and "alpha" not in spec["ambiguity"]


def test_without_an_index_a_portfolio_keeps_all_rows_and_a_tight_certificate(cli, folder):
    random = np.random.default_rng(0)
    prices = {name: 50 * np.exp(random.normal(0, 0.01, 1000).cumsum()) for name in ("AAA", "BBB", "CCC")}
    days = np.busday_offset("2020-01-01", np.arange(1000)).astype(str).tolist()
    spec = started(cli, folder, {"Date": days} | prices)
    score = drocli.backtest({"Date": days} | prices, spec, methods=["drotrimm"], refit="never", jobs=1)
    assert "alpha" not in spec["ambiguity"]
    assert 0.8 < score.methods["drotrimm"].certificate / score.methods["drotrimm"].cost < 1.5


def test_many_features_suggest_the_learned_metric(cli, folder):
    columns = {f"f{j}": RANDOM.normal(5, 1, 60) for j in range(7)} | {"demand": RANDOM.poisson(9, 60)}
    assert started(cli, folder, columns, budget="--excess 0.05")["ambiguity"]["metric"] == "learned"


@pytest.mark.parametrize("kind", ["newsvendor", "custom"])
def test_it_takes_hints(cli, folder, kind):
    columns = {"wind speed": RANDOM.gamma(3, 2, 60), "power out": RANDOM.gamma(3, 9, 60)}
    problem = started(cli, folder, columns, f"--type {kind} --outcome 'Wind Speed'")["problem"]
    assert (problem["type"], problem["outcomes"]) == (kind, ["wind speed"])


def test_an_edited_spec_is_never_replaced(cli, folder):
    (folder / "shop.yaml").write_text("method: knn\n")
    for line in ("init --example shop", "init shop.csv -o shop.yaml"):
        assert "already exists" in cli(line, 2).err
    assert (folder / "shop.yaml").read_text() == "method: knn\n"
