"""`verify` on plans: every kind holds as saved, and fails once anything in it is changed."""

import base64
import json
import pickle
import zlib
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pytest

import drocli
from drocli.audit import read_saved
from drocli.audit.dual import least_bound
from drocli.model import Rows
from drocli.policy.evidence import ARRAY_TYPES, packed

FIRST, DAYS = date(2024, 1, 1), 84
LEVELS = {"bread": 30, "milk": 12, "tea": 2}
STOCK = """\
item,supplier,on_hand,lead_time,order_days,order_every,shelf_life,shortage,pack,min_order,cost,fill_rate
bread,bakery,40,1,,,3,lost,5,,1,
milk,dairy,-4,2,,3,,waits,,10,2,0.9
tea,dairy,3,2,tue,,,lost,,,4,
"""
TRUCK = "problem.shared_limits=[{use: units, at_most: 40}]"
MINIMUM = "problem.shared_limits=[{use: cost, per: [supplier], at_least: 150}]"
RISK = "problem.limits=[{of: loss, tail: 0.2, at_most: 40}]"
SHELF = "problem.constraints=[sales + returns <= 30]"
PRICE = "--set parameters=[price] --set problem.backorder=price"
PROMO = "--set features=[promo] --context promo=1"
TWO = "--set problem.outcomes=[sales,returns]"
OWN = "--set forecast={column:\\ planned} --set features=[planned] --contexts coming.csv"
KINDS = {
    "rows": "--excess 0.1 --ahead 2",
    "rows, tuned": f"{PROMO} --set tune.alpha=[0.3,0.6] --set tune.excess=[0.1,1] --context item=tea",
    "rows, one series, in packs": "--excess 0 --context item=milk --set problem.pack=4",
    "rows, a budget, p = 2": "--budget 3 --set ambiguity.p=2 --set features=[promo] --context promo=0",
    "rows, each moved alone": "--excess 0.2 --method knn-robust",
    "rows, a forest": f"{PROMO} --excess 0.1 --set ambiguity.metric=learned --context item=tea",
    "rows, parameters": f"--excess 0.1 --contexts coming.csv {PRICE}",
    "rows, a risk": f"--excess 0.1 {TWO} --set problem.risk={{tail:\\ 0.2}} --context item=milk",
    "rows, a risk limit": f"--excess 0.1 --set '{RISK}' --context item=milk",
    "forecast": "--excess 0.1 --set forecast=auto --ahead 2 --set problem.pack=2",
    "forecast, tuned, a series unknown": OWN,
    "forecast, two outcomes": f"--excess 0.1 --set forecast=regression {TWO} --set '{SHELF}'",
    "overrides": "--excess 0.1 --contexts own.csv",
    "overrides, tuned": f"--contexts own.csv {PROMO} --set tune.excess=[0.1,1]",
    "stock, overrides": "--stock new.csv --excess 0.1 --contexts own.csv --set problem.lead_time=1",
    "shared limit": f"--excess 0.1 --ahead 2 --set '{TRUCK}'",
    "stock, tuned": "--stock plain.csv --set problem.lead_time=2",
    "stock, no budget": "--stock plain.csv --excess 0 --set forecast=auto --set data.sold_out=out",
    "stock, all terms": f"--stock stock.csv --orders orders.csv --excess 0.1 --ahead 3 --set '{MINIMUM}'",
}


def day(number):
    return (FIRST + timedelta(int(number))).isoformat()


def write_tables(folder):
    random = np.random.default_rng(0)
    sales = ["date,item,sales,returns,promo,planned,price,out"]
    for number in range(DAYS):
        for item, level in LEVELS.items():
            promo = int(random.random() < 0.3)
            mean = level * (1 + promo / 2)
            figures = random.poisson(mean), random.poisson(3), promo, mean, 3 + promo, int(number % 19 == 5)
            sales.append(",".join(map(str, (day(number), item, *figures))))
    coming = [f"{day(DAYS)},{item},{level},{2 + level / 10}" for item, level in (LEVELS | {"new": 1}).items()]
    orders = [
        f"milk,{day(number)},{day(number + 2)},{day(number + 2 + random.integers(4))},30"
        for number in range(0, DAYS - 7, 3)
    ]
    files = {
        "sales.csv": sales,
        "coming.csv": ["date,item,planned,price", *coming],
        "orders.csv": [
            "item,ordered,due,received,quantity",
            *orders,
            f"milk,{day(DAYS - 1)},{day(DAYS + 1)},,20",
        ],
        "plain.csv": ["item,on_hand,due_1", "bread,20,10", "milk,5,0", "tea,oops,0"],
        "new.csv": ["item,on_hand", "bread,20", "milk,5", "tea,0", "new,3"],
        "own.csv": ["item,forecast", "milk,70", "tea,0", "new,12"],
        "stock.csv": STOCK.splitlines(),
        "sales.yaml": [
            "problem: {outcomes: [sales], holding: 1, backorder: 6}",
            "features: []",
            "data: {time: date, group_by: [item]}",
        ],
    }
    for name, lines in files.items():
        (folder / name).write_text("\n".join(lines) + "\n")


@pytest.fixture(scope="module")
def made():
    return {}


@pytest.fixture
def plan(cli, folder, made):
    """A plan of one of the KINDS. Each is made only once."""
    write_tables(folder)

    def of_kind(kind):
        if kind not in made:
            code = 5 if "plain.csv" in KINDS[kind] or "coming.csv" in KINDS[kind] else 0
            made[kind] = cli(f"plan sales.csv --spec sales.yaml {KINDS[kind]} --format json", code).out
        return json.loads(made[kind])

    return of_kind


@pytest.fixture
def verify(cli):
    def run(saved, code=0, options=""):
        Path("plan.json").write_text(json.dumps(saved))
        return cli(f"verify sales.csv plan.json {options}", code)

    return run


def unpacked(array):
    raw = zlib.decompress(base64.b64decode(array["data"]))
    return np.frombuffer(raw, ARRAY_TYPES[array["type"]]).reshape(array["shape"]).copy()


def change(part, name, how):
    part[name] = packed(how(unpacked(part[name])))


def failed(outcome):
    return [line for line in outcome.out.splitlines() if line.startswith("FAILED")]


@pytest.mark.parametrize("kind", KINDS)
def test_a_plan_holds_and_a_changed_figure_does_not(plan, verify, kind):
    verdict = verify(plan(kind), options="--format json").json
    unchecked = {each["field"] for each in verdict["unchecked"]}
    assert {"evidence", "rows.why", "spec"} <= unchecked
    assert not unchecked & {
        "rows",
        "rows.decision",
        "rows.certificate",
        "rows.expected_cost",
        "rows.forecast",
    }

    saved = plan(kind)
    row = max(saved["rows"], key=lambda row: row["certificate"] or 0)
    row["certificate"] *= 0.9999
    row["expected_cost"] *= 1.0001
    row["decision"]["sales"] += 1
    lines = failed(verify(saved, 1))
    assert len(lines) == 3 and all(f"item={row['group']['item']}, {row['time']}" in line for line in lines)


def test_nothing_is_fitted_or_searched_for(plan, verify, monkeypatch):
    plans = [plan(kind) for kind in ("forecast", "rows, a forest", "stock, all terms")]
    for name in (
        "learning.forest.Forest._fitted",
        "forecast.auto.forecaster.AutoForecaster.__init__",
        "solvers.hinges.HingeProblems.__init__",
    ):
        monkeypatch.setattr(f"drocli.{name}", property(lambda _: pytest.fail("it was used")))
    for saved in plans:
        assert "The result holds." in verify(saved).out


@pytest.mark.parametrize(
    "path",
    [
        "excess",
        "fill_rate",
        "forecast.sales",
        "stock.on_hand",
        "stock.due",
        "stock.left",
        "stock.backorder",
        "stock.arrives",
    ],
)
def test_each_field_of_a_row_is_checked(plan, verify, path):
    saved = plan("stock, all terms")
    part, (*parents, name) = saved["rows"][3], path.split(".")
    for each in parents:
        part = part[each]
    part[name] = "2030-01-01" if name == "arrives" else part[name] + 0.001
    [line] = failed(verify(saved, 1))
    assert f"saved otherwise: {path.removesuffix('.sales')}" in line.replace("'", "")


@pytest.mark.parametrize(
    ("kind", "row", "order", "rule"),
    [
        ("stock, all terms", 0, 152, "pack 5"),
        ("stock, all terms", 3, 9, "min_order 10"),
        ("stock, all terms", 3, 20, "cost at least 150"),
        ("stock, all terms", 6, 50, "its order days"),
        ("shared limit", 0, 39, "at most 40"),
        ("shared limit", 0, -1, "min 0"),
        ("forecast", 0, 33, "pack 2"),
        ("forecast, two outcomes", 0, 31, "sales + returns <= 30"),
    ],
)
def test_an_order_changed_in_the_evidence_too_breaks_its_terms_and_its_certificate(
    plan, verify, kind, row, order, rule
):
    saved = plan(kind)
    evidence = saved["evidence"]
    part = (evidence["from_forecasts"] or evidence["from_stock"]["orders"])[0]
    orders = unpacked(part["decision"])
    saved["rows"][row]["decision"]["sales"] = orders[unpacked(part["row"]) == row, 0] = order
    part["decision"] = packed(orders)
    lines = failed(verify(saved, 1))
    assert "each order is allowed" in lines[0] and rule in lines[0]
    assert rule == "its order days" or "each certificate" in lines[1]


@pytest.mark.parametrize("name", ["on_hand", "quantity", "delays", "shortage_cost"])
def test_the_certificates_rest_on_the_saved_stock(plan, verify, name):
    saved = plan("stock, all terms")
    change(saved["evidence"]["from_stock"], name, lambda values: values + 1)
    assert "each certificate" in failed(verify(saved, 1))[0]


@pytest.mark.parametrize("kind", ["forecast", "stock, all terms"])
def test_changed_data_fails_even_with_its_hash(plan, verify, folder, kind):
    saved = plan(kind)
    lines = (folder / "sales.csv").read_text().splitlines()
    cells = lines[row := unpacked(saved["evidence"]["pools"][0]["row"])[-1]].split(",")
    lines[row] = ",".join([*cells[:2], str(int(cells[2]) + 1), *cells[3:]])
    (folder / "sales.csv").write_text("\n".join(lines) + "\n")
    found = failed(verify(saved, 1))
    assert "the data is the same" in found[0] and "the past errors follow" in found[1]


@pytest.mark.parametrize(
    "edit",
    [
        lambda rows: rows.pop(),
        lambda rows: rows.clear(),
        lambda rows: rows.append(rows[0]),
        lambda rows: rows.__delitem__(slice(2)),
        lambda rows: rows[0].update(time="2030-01-01"),
        lambda rows: rows[0].update(status="infeasible"),
        lambda rows: [row.update(group={"item": "jam"}) for row in rows[:2]],
        lambda rows: rows[0].update(dict.fromkeys(rows[0].keys() - {"group", "time"}), status="invalid"),
    ],
)
def test_rows_cannot_be_added_dropped_or_moved(plan, verify, edit):
    saved = plan("rows")
    edit(saved["rows"])
    assert failed(verify(saved, 1))


def test_a_field_that_nothing_vouches_for_is_named(plan, verify):
    saved = plan("stock, all terms")
    saved["rows"][0]["approved"] = saved["rows"][0]["stock"]["counted_by"] = "me"
    unchecked = verify(saved, options="--format json").json["unchecked"]
    assert {"rows.approved", "rows.stock.counted_by"} <= {each["field"] for each in unchecked}


def test_without_evidence_the_figures_are_not_checked(plan, verify):
    saved = plan("forecast")
    del saved["evidence"]
    assert "as far as it was checked" in verify(saved).out
    saved["rows"][0]["decision"]["sales"] += 1
    saved["rows"][1]["certificate"] = 0.0
    assert len(failed(verify(saved, 1))) == 2


def arrays_in(value):
    entries = (
        value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    )
    for key, each in entries:
        yield from [(value, key)] if isinstance(each, dict) and "shape" in each else arrays_in(each)


@pytest.mark.parametrize("kind", ["rows, a forest", "forecast", "stock, all terms"])
def test_damage_to_any_array_is_a_clear_error(plan, verify, kind):
    saved = plan(kind)
    for part, key in arrays_in(saved["evidence"]):
        whole = part[key]
        for part[key] in (whole | {"data": whole["data"][:-4]}, packed(unpacked(whole)[None])):
            Path("plan.json").write_text(json.dumps(saved))
            with pytest.raises(drocli.InputError, match="is not a whole result: evidence"):
                read_saved("plan.json")
        part[key] = whole
    saved["evidence"]["format"] = 2
    assert "Upgrade drotrimm" in verify(saved, 2).err


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_number_that_cannot_be_is_a_clear_error(plan, verify, value):
    saved = plan("stock, all terms")
    change(saved["evidence"]["pools"][0], "score", lambda scores: scores + value)
    assert "evidence.pools.0.score is missing or malformed" in verify(saved, 2).err
    saved = plan("stock, all terms")
    change(saved["evidence"]["from_stock"]["terms"], "holding", lambda costs: costs + value)
    assert "terms.holding is missing or malformed" in verify(saved, 2).err


def test_a_certificate_does_not_depend_on_the_series_priced_beside_it(plan, cli):
    """Tea's late deliveries make windows longer than promised, and milk's window is longer still."""
    Path("late.csv").write_text(Path("orders.csv").read_text().replace("milk", "tea"))
    Path("two.csv").write_text("item,on_hand,lead_time,order_every\nbread,9,2,1\nmilk,5,2,3\ntea,3,2,1\n")
    line = "plan sales.csv --spec sales.yaml --stock two.csv --orders late.csv --excess 0.1 --format json"
    [alone] = cli(f"{line} --context item=tea").json["rows"]
    assert alone["certificate"] == pytest.approx(cli(line).json["rows"][2]["certificate"])


def test_only_the_json_pays_for_the_evidence(plan, cli, monkeypatch):
    result = drocli.plan("sales.csv", "sales.yaml", excess=0.1)
    assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()
    assert list(result.to_dict())[-1] == "evidence"
    monkeypatch.setattr("drocli.policy.evidence.packed", lambda _: pytest.fail("it was worked out"))
    for output in ("", "-o plan.csv", "-o plan.xlsx"):
        cli(f"plan sales.csv --spec sales.yaml --excess 0.1 {output}")


@pytest.mark.parametrize("seed", range(10))
def test_the_dual_meets_the_linear_program_of_the_worst_case(seed):
    """The adversary picks a trimming, and spends the rest of the budget on moves that gain `slope` each."""
    from scipy.optimize import linprog

    random = np.random.default_rng(seed)
    losses, distances = random.exponential(10, 40), random.exponential(1, 40)
    rows = Rows(losses[:, None], distances, np.full(40, 1 / random.uniform(3, 30)))
    slope, excess = 10 ** random.uniform(-2, 2), 10 ** random.uniform(-3, 0)
    best = linprog(
        -np.append(losses, slope),
        A_eq=[np.append(np.ones(40), 0), np.append(distances, 1)],
        b_eq=[1, rows.minimum + excess],
        bounds=[(0, each) for each in (*rows.cap, None)],
    )
    assert least_bound(rows, lambda _: losses, excess, slope) == pytest.approx(-best.fun, rel=1e-7)
