"""`init` on tables as people export them."""

import shutil

import exports
import pandas as pd
import pytest
import yaml
from support import PUBLIC_DATA, ROOT, SAMPLES

from drocli.data.guess import SpecGuess, guess_spec
from drocli.init import init
from drocli.parallel import Runner
from drocli.tables import read_table

SHAPES = [name for name in exports.MAKERS if name not in exports.MISREAD]


@pytest.fixture
def solved(cli, folder):
    """The starter spec of a file in tests/faults, what was said about it, and its decision."""

    def start_and_solve(name, options=""):
        shutil.copy(ROOT / "tests" / "faults" / f"{name}.csv", "table.csv")
        (folder / "start.yaml").unlink(missing_ok=True)
        said = cli("init table.csv -o start.yaml").err
        run = cli(f"solve table.csv --spec start.yaml --excess 0.01 --format json {options}")
        return yaml.safe_load((folder / "start.yaml").read_text()), said + run.err, run.json["decision"]

    return start_and_solve


@pytest.mark.parametrize("name", SHAPES)
def test_it_finds_the_question(name, tmp_path):
    assert not exports.faults(name, SHAPES.index(name), tmp_path / "export.csv")


@pytest.mark.parametrize(
    ("name", "option"),
    [
        ("weighed_and_counted_items", "--outcome oysters,crab,cod"),
        ("cash_machines", "--outcome 'Amount Withdrawn'"),
        ("missing_days", "data.gaps=zero"),
    ],
)
def test_it_names_the_other_reading(name, option, tmp_path):
    exports.write(name, 0, path := tmp_path / "export.csv")
    assert option in " ".join(init(path, [], None, [], Runner()).doubts)


def test_a_forecast_needs_no_lags_calendar_or_context(tmp_path):
    exports.write("engineered_features", 0, path := tmp_path / "export.csv")
    spec = guess_spec(read_table(path), SpecGuess("", {}, forecast=True), [], Runner()).spec()
    assert (spec["forecast"], spec["features"], spec["context"]) == ("auto", ["promo"], {})
    assert "derive" not in spec["data"]


def test_orders_that_a_shopkeeper_would_accept(solved):
    assert 33 <= solved("date-and-units")[2]["units"] <= 44
    assert solved("no-row-for-no-sale", "--context part=gasket --set problem.backorder=3")[2]["qty"] < 0.5
    spec, _, decision = solved("returned-goods", "--set problem.backorder=1")
    assert spec["problem"]["min"] == decision["units"] == 0


def test_a_forecast_follows_a_shift_and_only_its_absence_draws_the_warning(solved, cli):
    _, said, decision = solved("level-shift")
    assert 50 <= decision["units"] <= 75 and "shifts" not in said and "drotrimm plan" in said
    without = cli("init table.csv --set forecast=none")
    assert "on 2024-06-19" in without.err and "forecast" not in yaml.safe_load(without.out)


def test_every_download_gives_the_same_portfolio(solved):
    weights = solved("newest-first")[2]
    assert solved("a-row-a-ticker")[2] == solved("two-header-rows")[2] == pytest.approx(weights)


@pytest.mark.parametrize(
    ("name", "phrase"),
    [
        ("till-lines", "left out ticket: an identifier"),
        ("sold-out-flag", "left out revenue: known only afterwards"),
        ("late-listing", "'CCC' shortens the history"),
        (
            "unadjusted-split",
            "line 52, column 'BBB': the price falls by 75% in one period. That is likely a 4-for-1",
        ),
        ("annual-rate", "left out TBILL: on another scale"),
    ],
)
def test_it_says_why(solved, name, phrase):
    assert phrase in " ".join(solved(name)[1].split())


def test_it_refuses_a_table_that_poses_no_question(cli, folder):
    assert "no portfolio" in cli(f"init {ROOT}/tests/faults/volume-in-thousands.csv", 2).err
    weeks = {f"Week {n}": range(n, 9 * n + 1, n) for n in range(1, 9)}
    pd.DataFrame(weeks).rename_axis("part").to_csv(folder / "weeks.csv")
    assert "periods without a year" in cli("init weeks.csv", 2).err


def test_the_samples_and_public_data_draw_no_false_warning():
    # These two do hold a stray value: 1 among 45 to 136, and 7,281 among 0 to 8.
    strays = {"hospital.csv.gz": "line 15483", "prescriptions.csv.gz": "line 6931"}
    public = [path for pattern in ("*.csv*", "vn2/sales*") for path in PUBLIC_DATA.glob(pattern)]
    for path in [*SAMPLES.glob("*[!k].csv"), *public]:
        init(path, [], None, [], runner := Runner())
        expected = [strays[path.name]] if path.name in strays else []
        assert [each.split(", ")[1] for each in runner.warnings] == expected, runner.warnings
