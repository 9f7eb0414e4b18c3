"""`init` on tables as people export them."""

import re
import shlex
import shutil

import exports
import numpy as np
import pandas as pd
import pytest
import yaml
from support import PUBLIC_DATA, ROOT, SAMPLES

import drocli
from drocli.data import load, parse_setting
from drocli.data.guess import SpecGuess, guess_spec
from drocli.data.rows import rows_matching
from drocli.errors import InputError
from drocli.init import init
from drocli.parallel import Runner
from drocli.spec import Override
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


def guessed(table, *settings):
    runner = Runner()
    found = init(table, [Override(("data", key), value, key) for key, value in settings], None, [], runner)
    return found.spec(), " ".join([*runner.warnings, *found.doubts])


@pytest.mark.parametrize(
    ("name", "outcomes", "keys"),
    [
        ("a-column-an-item", "croissant bagel scone tart flan", {"missing": None}),
        ("one-whole-number-column", "flour sugar butter eggs", {}),
        ("asset-named-trans", "Food Trans Order Banks Util", {}),
        ("codes-007-and-7", "sales", {"group_by": ["item"], "gaps": "missing"}),
        ("four-weekly", "qty", {"group_by": ["item"], "period": "4 weeks"}),
        ("year-and-week", "qty", {"group_by": ["item"], "period": "week"}),
        ("week-53", "qty", {"group_by": ["item"], "period": "week", "gaps": "missing"}),
        ("named-holiday", "qty", {"empty_is_none": ["holiday"], "missing": None}),
        ("promotion-recorded-lately", "qty", {"empty_is_none": ["promo"], "missing": None}),
    ],
)
def test_values_outweigh_names_and_empty_cells(name, outcomes, keys):
    spec, said = guessed(ROOT / "tests" / "faults" / f"{name}.csv")
    assert spec["problem"]["outcomes"] == outcomes.split() and "will not run" not in said
    assert {key: spec["data"].get(key) for key in keys} == keys and not spec["context"]


@pytest.mark.parametrize("seed", range(4))
def test_lines_are_read_alike_under_any_names_and_in_any_order_of_columns(seed):
    random = np.random.default_rng(seed)
    columns = ["order", "day", "who", "clerk", "kind", "full", "qty", "price", "net", "tax"]
    names = dict(zip(random.permutation(columns), (f"z{letter}" for letter in "abcdefghij"), strict=True))
    spec, _ = guessed(exports.named(exports.orders(random), **names))
    assert (spec["problem"]["outcomes"], spec["data"]["group_by"]) == ([names["qty"]], [names["full"]])
    assert (spec["data"]["gaps"], spec["features"]) == ("zero", None)


@pytest.mark.parametrize(("level", "gaps"), [(0.2, "zero"), (2, "zero"), (15, "missing"), (130, "missing")])
def test_absent_periods_are_zeros_only_where_small_sales_are_common(level, gaps):
    random = np.random.default_rng(0)
    frame = exports.panel(random, level=level, item=list("abcde"))[["date", "item", "units"]]
    lost = random.random(len(frame)) < 0.05
    assert guessed(frame[(frame["units"] > 0) & ~lost])[0]["data"]["gaps"] == gaps


def test_it_names_a_steady_item_whose_lost_days_count_as_zero():
    frame = exports.panel(np.random.default_rng(0), level=0.5, item=list("abc"))[["date", "item", "units"]]
    frame.loc[frame["item"] == "c", "units"] += 50
    spec, said = guessed(frame[frame["units"] > 0].drop([32, 92]))
    assert spec["data"]["gaps"] == "zero" and "item=c never sold less than 50" in said


def warnings_of(table):
    init(table, [], None, [], runner := Runner())
    return " ".join(runner.warnings)


@pytest.mark.parametrize(
    ("heading", "usual", "rare"), [("Type", "SI", "SC"), ("Zq", "F2", "G2"), ("Refunded", "no", "yes")]
)
def test_it_warns_of_states_that_it_cannot_judge_and_its_remedy_leaves_them_out(heading, usual, rare):
    frame = exports.orders(np.random.default_rng(0)).assign(state=lambda f: exports.states(f, usual, rare))
    frame = exports.named(frame, day="day", state=heading, sku="sku", qty="qty")
    said = warnings_of(frame)
    assert f"whether {heading} is {usual}, {rare}" in said
    where = shlex.split(said.partition("--set ")[2].rstrip("."))[0].removeprefix("data.where=")
    clean = frame[frame[heading] == usual]
    specs = [(frame, guessed(frame, ("where", where))[0]), (clean, guessed(clean)[0])]
    filtered, right = (drocli.plan(*each, excess=0.02, jobs=1).rows for each in specs)
    assert filtered == right


def test_states_that_are_plainly_sales_or_have_a_minus_sign_draw_no_warning():
    frame = exports.orders(np.random.default_rng(0))
    frame["Status"] = exports.states(frame, "Completed", "Processing", "SC")
    frame["State"] = frame["city"]
    frame.loc[frame["Status"] == "SC", "qty"] *= -1
    assert not warnings_of(frame[["at", "Status", "State", "sku", "qty"]])


def test_it_warns_of_a_cancelled_order_that_is_marked_on_its_first_line_only():
    frame = exports.orders(np.random.default_rng(0))
    frame["Cancelled at"] = frame["later"].where((frame["lot"] < 0.1) & (frame["line"] == 1))
    later = ((frame["lot"] < 0.1) & (frame["line"] > 1)).sum()
    assert f"so {later} such lines count" in warnings_of(frame[["order", "at", "Cancelled at", "sku", "qty"]])
    frame["Status"] = np.where(frame["lot"] < 0.1, "voided", "paid")
    assert not warnings_of(frame[["order", "at", "Status", "Cancelled at", "sku", "qty"]])


def test_it_warns_of_sales_without_dates_or_items_or_one_unit():
    frame = exports.orders(np.random.default_rng(0))
    assert "no date can be read" in warnings_of(frame[["code", "qty", "price", "gross"]])
    assert "no column names their items" in warnings_of(frame[["at", "qty", "gross"]])
    cases = exports.in_cases(np.random.default_rng(0), "kpl", "ltk")
    assert "not the same thing" in warnings_of(cases[["at", "sku", "unit", "qty", "gross"]])


def remedied(frame):
    """The spec after the last setting that the warnings name."""
    options = re.findall(r"--(?:set|outcome) (?:'.*?'|\S)+", warnings_of(frame))
    flag, value = shlex.split(options[-1].rstrip(".,"))
    settings, outcomes = ([parse_setting(value)], []) if flag == "--set" else ([], [value])
    return init(frame, settings, None, outcomes, Runner()).spec()


@pytest.mark.parametrize(
    "mark",
    [
        lambda f: exports.states(f, 1, 5),
        lambda f: np.where(f["lot"] < 0.05, f["qty"], 0),
        lambda f: f["at"].where(f["lot"] < 0.05),
        lambda f: ("R" + f["order"].astype(str)).where(f["lot"] < 0.05),
    ],
)
def test_the_remedy_leaves_out_rows_with_a_rare_code_quantity_date_or_reference(mark):
    frame = exports.orders(np.random.default_rng(0)).assign(zq=mark)
    table = frame[["day", "sku", "qty", "price", "gross", "zq"]]
    kept = rows_matching(read_table(table), load(remedied(table)).spec)
    assert np.array_equal(kept, frame["lot"] >= 0.05)


def test_credit_notes_among_the_invoices_stand_as_a_warning_in_the_spec(cli, folder):
    frame = exports.orders(np.random.default_rng(0))
    frame["Invoice"] = exports.states(frame, "INV-", "CN-") + frame["order"].astype(str)
    frame[["Invoice", "day", "sku", "qty"]].to_csv(folder / "table.csv", index=False)
    assert "# Warning: the rows whose Invoice is like 'CN-" in cli("init table.csv").out


@pytest.mark.parametrize(
    ("names", "groups"),
    [
        ("day=Date, kind=Product type, full=Title, qty=Qty", ["Title"]),
        ("day=Date, item=Item, size=Option, qty=Qty, gross=Total", ["Item", "Option"]),
        ("day=Pvm, plu=Koodi, qty=Qty, gross=Total", ["Koodi"]),
        ("day=Pvm, full=Tuote, shop=Toimipiste, qty=Kpl, gross=Summa", ["Tuote", "Toimipiste"]),
    ],
)
def test_it_names_the_column_that_splits_its_series(names, groups):
    frame = exports.orders(np.random.default_rng(0)).assign(plu=lambda f: f["code"] % 1000)
    assert remedied(exports.headed(frame, names))["data"]["group_by"] == groups


@pytest.mark.parametrize(
    ("heading", "decoy"),
    [
        ("Qty on back order", lambda f: 2 * (f["lot"] < 0.1)),
        ("Units", lambda f: 6 + 6 * (f["code"] % 3)),
        ("Guests", lambda f: 1 + (6 * f["lot"] ** 2).astype(int)),
    ],
)
def test_it_names_another_column_that_could_be_the_quantity(heading, decoy):
    frame = exports.orders(np.random.default_rng(0)).assign(decoy=decoy)
    frame["qty"] += frame.index % 3
    table = exports.headed(frame, f"at=Date, sku=Item, decoy={heading}, qty=Kpl")
    assert remedied(table)["problem"]["outcomes"] == ["Kpl"]


@pytest.mark.parametrize("spell", [lambda n: 125_000 + n, lambda n: f"FY{n // 13}-P{n % 13}"])
def test_periods_that_cannot_be_read_draw_a_warning_and_draws_do_not(spell):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"zq": [spell(n // 3) for n in range(120)], "qty": random.poisson(30, 120)})
    assert "no date can be read from zq" in warnings_of(frame)
    assert not warnings_of(frame.assign(zq=random.choice(["wet", "dry"], 120), id=range(120)))
    assert not warnings_of(frame[["qty"]].sort_values("qty").reset_index(drop=True))


@pytest.mark.parametrize(("heading", "unit"), [("created", "s"), ("timestamp", "ms"), ("Zq", "s")])
def test_unix_times_give_the_orders_of_their_dates(heading, unit):
    frame = exports.named(exports.orders(np.random.default_rng(0)), at=heading, sku="sku", qty="qty")
    unix = frame.assign(**{heading: frame[heading].astype(f"datetime64[{unit}]").astype("int64")})
    orders = [drocli.plan(each, guessed(each)[0], excess=0.02, jobs=1).rows for each in (frame, unix)]
    assert orders[0] == orders[1]


def test_long_numbers_are_no_unix_times():
    drawn = np.random.default_rng(0).integers(1.6e9, 1.7e9, 500)
    table = read_table({"phone": drawn, "document": 1_800_000_000 + np.arange(500)})
    assert not any(map(table.holds_dates, table.names))


def test_weeks_beside_a_year_are_told_by_their_values():
    frame = exports.panel(np.random.default_rng(0), 70, "7D", item=["a", "b"])
    frame[["Rok", "Tyden"]] = frame["date"].dt.isocalendar()[["year", "week"]].astype(int)
    spec, said = guessed(frame[["Rok", "Tyden", "item", "units"]])
    assert spec["data"]["date_parts"] == {"year": "Rok", "week": "Tyden"} and "taken as the week" in said


def test_it_doubts_days_as_the_period_of_counts_about_a_week_apart():
    random = np.random.default_rng(0)
    frame = exports.panel(random, 40, "7D")[["date", "units"]]
    frame["date"] += pd.to_timedelta(random.integers(-2, 3, 40), "D")
    assert remedied(frame)["data"]["period"] == "week"


def test_it_says_that_half_months_are_summed():
    frame = exports.panel(np.random.default_rng(0), 48, "SMS", item=["a", "b"])[["date", "item", "units"]]
    assert "each order is for a whole month" in warnings_of(frame)


def test_days_without_a_year_are_no_months():
    days = pd.date_range("2023-01-01", periods=365).strftime("%b-%d")
    assert not read_table({"day": list(days)}).holds_dates("day")


@pytest.mark.parametrize(
    ("spoil", "phrase", "remedy"),
    [
        (lambda f: f.assign(qty=f["qty"].where(f["lot"] > 0.9, -f["qty"])), "ledger", ("where", "qty > 0")),
        (lambda f: f.assign(day=f["day"].where(f["lot"] > 0.5)), "would cost", ("missing", "drop")),
        (lambda f: pd.concat([f.drop_duplicates(["day", "sku"])] * 2), "2 rows for each", ("period", "day")),
    ],
)
def test_it_writes_no_spec_that_spoils_the_table_unless_told_to(spoil, phrase, remedy):
    frame = spoil(exports.orders(np.random.default_rng(0)))[["day", "sku", "qty"]]
    with pytest.raises(InputError, match=phrase):
        guessed(frame)
    assert guessed(frame, remedy)[0]["data"]["group_by"] == ["sku"]


def test_quantities_with_their_unit_in_the_cell_are_refused():
    frame = exports.orders(np.random.default_rng(0)).assign(qty=lambda f: f["qty"].map("{} Nos".format))
    with pytest.raises(InputError, match="Leave only the numbers"):
        guessed(exports.headed(frame, "day=Date, full=Item, qty=Billed Qty, gross=Value"))


def test_deliveries_among_the_sales_are_refused():
    frame = exports.orders(np.random.default_rng(0)).assign(Type=lambda f: exports.states(f, 601, 101))
    frame.loc[frame["Type"] == 101, "qty"] = 60
    with pytest.raises(InputError, match="like deliveries.*\n.*Type != .*101"):
        guessed(frame[["day", "Type", "sku", "qty"]])


@pytest.mark.parametrize(
    ("spoil", "phrase"),
    [
        (lambda f: f.assign(units=f.groupby("item")["units"].cumsum()), "like a running total"),
        (lambda f: f.assign(date=f["date"].dt.strftime("%b"))[:24], "no date can be read from"),
        (lambda f: pd.concat([f, f[::9].assign(units=3)]), "They are summed"),
    ],
)
def test_it_says_what_it_is_unsure_of(spoil, phrase):
    frame = exports.panel(np.random.default_rng(0), 40, "MS", item=["a", "b"])[["date", "item", "units"]]
    assert phrase in guessed(spoil(frame))[1] and not guessed(frame)[1]


def test_baskets_in_one_cell_and_stock_without_sales_are_refused():
    frame = exports.orders(np.random.default_rng(0))
    with pytest.raises(InputError, match="several items in one cell"):
        guessed(frame.groupby("order").agg({"at": "first", "item": ", ".join, "qty": "sum"}))
    with pytest.raises(InputError, match="but no sales"):
        guessed(exports.named(exports.panel(np.random.default_rng(0)), date="date", units="On hand"))


def test_a_planning_spec_has_no_context_and_solve_asks_for_one(cli, folder):
    exports.write("till_lines", 0, folder / "table.csv")
    cli("init table.csv -o start.yaml")
    assert "context" not in yaml.safe_load((folder / "start.yaml").read_text())
    assert "--context item=latte" in cli("solve table.csv --spec start.yaml --excess 0.01", 2).err


def test_it_says_how_to_keep_sales_that_lack_their_date():
    frame = exports.with_few_later_lines(np.random.default_rng(0))[["at", "full", "qty"]]
    assert "use --set data.fill_down=" in guessed(frame)[1]
    spec, said = guessed(frame, ("fill_down", ["at"]))
    assert "missing" not in spec["data"] and "fill_down" not in said


def test_subtotals_of_items_are_no_later_lines_of_an_order():
    frame = exports.headed(
        exports.orders(np.random.default_rng(0)), "order=Invoice, day=Date, full=Item, qty=Qty"
    )
    frame = pd.concat([frame, frame.groupby("Item", as_index=False)["Qty"].sum()])
    assert "fill_down" not in guessed(frame)[0]["data"]


def test_many_prices_in_euros_do_not_hide_the_code_page(tmp_path):
    frame = exports.orders(np.random.default_rng(0))
    frame["net"] = frame["net"].map("€ {:.2f}".format)
    frame = exports.headed(frame, "day=Data, full=Articolo, qty=Quantità, net=Importo")
    frame.to_csv(path := tmp_path / "export.csv", index=False, encoding="cp1252")
    assert guessed(path)[0]["problem"]["outcomes"] == ["Quantità"]


def test_filling_down_gives_the_full_table():
    full = exports.panel(np.random.default_rng(0), 40, item=["a", "b"])[["date", "item", "units"]]
    sparse = full.assign(date=full["date"].mask(full["date"].duplicated()))
    orders = [drocli.plan(each, guessed(each)[0], excess=0.02, jobs=1).rows for each in (full, sparse)]
    assert orders[0] == orders[1] and len(orders[0]) == 2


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
        ("sold-out-flag", "left out revenue: worked out from the demand, so known only afterwards"),
        ("late-listing", "'CCC' shortens the history"),
        (
            "unadjusted-split",
            "line 52, column 'BBB': the price falls by 75% in one period. That is likely a 4-for-1",
        ),
        ("annual-rate", "left out TBILL: on another scale"),
    ],
)
def test_it_says_why(cli, folder, name, phrase):
    assert phrase in " ".join(cli(f"init {ROOT}/tests/faults/{name}.csv -o start.yaml").err.split())


def test_it_refuses_a_table_that_poses_no_question(cli, folder):
    assert "no portfolio" in cli(f"init {ROOT}/tests/faults/volume-in-thousands.csv", 2).err
    weeks = {f"Week {n}": range(n, 9 * n + 1, n) for n in range(1, 9)}
    pd.DataFrame(weeks).rename_axis("part").to_csv(folder / "weeks.csv")
    assert "periods without a year" in cli("init weeks.csv", 2).err


def test_the_samples_and_public_data_draw_no_false_warning():
    # These two do hold a stray value: 1 among 45 to 136, and 7,281 among 0 to 8.
    strays = {"hospital.csv.gz": "line 15483", "prescriptions.csv.gz": "line 6931"}
    public = [path for pattern in ("*.csv*", "vn2/sales*") for path in PUBLIC_DATA.glob(pattern)]
    samples = [path for path in SAMPLES.glob("*.csv") if not path.stem.endswith(("-stock", "-orders"))]
    for path in [*samples, *public]:
        found = init(path, [], None, [], runner := Runner())
        assert path.name != "orange_juice.csv.gz" or found.data["gaps"] == "missing"
        expected = [strays[path.name]] if path.name in strays else []
        assert [each.split(", ")[1] for each in runner.warnings] == expected, runner.warnings
