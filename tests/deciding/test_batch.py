import signal

import numpy as np
import pytest
from support import SAMPLES, case, columns_of, records, start, wait_until

import drocli
from drocli.policy import batch, rows

SHOP = "batch shop.csv --spec shop.yaml --excess 0.05"


def write_contexts(folder, count):
    points = np.random.default_rng(0).normal([1000, 0.02, 2], [50, 0.01, 1], (count, 3))
    lines = [f'"day\n{row}",{a},{b},{c}\n' for row, (a, b, c) in enumerate(points.tolist())]
    (folder / "contexts.csv").write_text("note,z1,z2,z3\n" + "".join(lines))
    return "batch portfolio.csv --spec portfolio.yaml --excess 0.1 --contexts contexts.csv"


@pytest.mark.parametrize(
    "name",
    ["core/newsvendor-category.yaml", "core/portfolio.yaml", "business/items-integer.yaml", "rules/knn.yaml"],
)
def test_each_row_is_what_solve_gives(name):
    table, spec = case(name)
    contexts = {feature: table[feature][:8] for feature in spec["context"]}
    for place, row in enumerate(drocli.batch(table, spec, contexts).rows):
        solved = drocli.solve(table, spec, context={key: column[place] for key, column in contexts.items()})
        assert row.certificate == pytest.approx(solved.certificate, rel=1e-9)
        assert row.decision == pytest.approx(solved.decision, abs=1e-7)


def test_a_bad_row_spoils_only_itself(cli, folder):
    lines = ["id,weekday,temperature,rain", "007,FRI,18,0", "b,FRY,18,0", "c,SAT,warm,0", "d,SAT,,0"]
    (folder / "week.csv").write_text(
        "\n".join([*lines, "e,fri|sat,10..20,..1", "f,MON,1,2,3,4", "g,SUN,5,0"])
    )
    outcome = cli(f"{SHOP} --contexts week.csv", 5)
    rows = records(outcome.out)
    assert list(rows[0])[4:] == ["status", "decision.bread", "certificate", "excess", "message"]
    assert [row["id"] for row in rows if row["status"] == "optimal"] == ["007", "e", "g"]
    assert "Did you mean 'FRI'" in rows[1]["message"] and "line 4" in rows[2]["message"]
    assert rows[3]["certificate"] == "" and "4 of the rows failed" in outcome.err


def test_a_total_budget_too_small_for_one_row_fails_that_row(cli, folder):
    (folder / "far.csv").write_text("z\n0.5\n40\n")
    outcome = cli("batch newsvendor.csv --contexts far.csv --budget 1 --format json", 5)
    assert [row["status"] for row in outcome.json] == ["optimal", "infeasible"]
    assert "far outside" in outcome.err


def test_each_group_has_its_own_rows_and_budget():
    shop = columns_of(SAMPLES / "shop.csv")
    table = {
        "item": np.repeat(["bread", "cake"], len(shop["cake"])),
        "rain": np.tile(shop["rain"], 2),
        "sold": np.append(shop["bread"], shop["cake"]),
    }
    contexts = {"item": ["cake", "bread", "pie", "Cake"], "rain": [0, 0, 0, 5]}
    spec = {"data": {"group_by": "item"}, "tune": {"excess": [0, 0.05, 0.5]}}
    cake, bread, pie, wet = drocli.batch(table, spec, contexts).rows
    assert pie.status == "error" and cake.excess == wet.excess
    alone = drocli.solve({"rain": shop["rain"], "y": shop["bread"]}, context={"rain": 0}, excess=bread.excess)
    assert bread.certificate == pytest.approx(alone.certificate)


def test_the_number_of_workers_changes_nothing(cli, folder):
    line = write_contexts(folder, 100)
    assert cli(f"{line} --jobs 1").out == cli(f"{line} --jobs 3").out


def test_resuming_from_any_byte_gives_the_same_file(cli, folder):
    line = write_contexts(folder, 70) + " -o out.csv"
    cli(line)
    whole = (folder / "out.csv").read_bytes()
    inside_quotes = whole.index(b"day\n50") + 4
    for size in (0, 10, whole.index(b"\n") + 1, inside_quotes, len(whole) // 2, len(whole) - 1, len(whole)):
        (folder / "out.csv").unlink()
        (folder / "out.csv.partial").write_bytes(whole[:size])
        cli(f"{line} --resume")
        assert (folder / "out.csv").read_bytes() == whole and not (folder / "out.csv.partial").exists()


def test_resuming_another_run_is_refused_and_loses_nothing(cli, folder):
    cli(f"{SHOP} --contexts shop-week.csv -o out.csv")
    written = (folder / "out.csv").read_text()
    outcome = cli(f"{SHOP} --contexts shop-week.csv -o out.csv --resume --set problem.backorder=9", 2)
    assert "other contexts, data or settings" in outcome.err
    assert (folder / "out.csv").read_text() == written


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_run_resumes(cli, folder, number):
    line, partial = write_contexts(folder, 600), folder / "out.csv.partial"
    process = start(f"{line} -o out.csv")
    wait_until(lambda: partial.exists() and partial.stat().st_size > 5000)
    process.send_signal(number)
    # The pipes close only once every worker has gone too.
    _, err = process.communicate(timeout=20)
    assert not (folder / "out.csv").exists()
    assert number == signal.SIGKILL or (process.returncode == 130 and "--resume" in err)
    cli(f"{line} -o out.csv --resume")
    assert (folder / "out.csv").read_text() == cli(line).out


@pytest.mark.parametrize(
    ("contexts", "phrase"),
    [("z,status\n1,a\n", "adds itself"), ("other\n1\n", "no column"), ("z\n", "no rows")],
)
def test_unusable_contexts_are_refused_before_anything_is_written(cli, folder, contexts, phrase):
    (folder / "c.csv").write_text(contexts)
    assert phrase in cli("batch newsvendor.csv --spec newsvendor.yaml --contexts c.csv -o out.csv", 2).err
    assert not list(folder.glob("out*"))


def test_a_misspelt_column_does_not_pass_unseen(cli, folder):
    (folder / "c.csv").write_text("weekday,temprature\nSAT,3\n")
    err = cli(f"{SHOP} --contexts c.csv --context rain=1").err
    assert "no column 'temperature'" in err and "Did you mean 'temprature'" in err and "rain" not in err


def two_stores(folder, first_level):
    """Only the first of the contexts asks for store a."""
    rows = [
        f"{store},{level + day % 7}\n"
        for store, level in (("a", first_level), ("b", 50))
        for day in range(30)
    ]
    (folder / "stores.csv").write_text("store,sold\n" + "".join(rows))
    (folder / "c.csv").write_text("store\na\n" + "b\n" * 599)
    return "batch stores.csv --set data.group_by=store --contexts c.csv --excess 0.05 --jobs 1 -o out.csv"


def cut_short(cli, monkeypatch, line):
    def full_disk(*_):
        raise OSError("full")

    with monkeypatch.context() as patch:
        patch.setattr("drocli.report.batch.move_into_place", full_disk)
        cli(line, 2)


@pytest.mark.parametrize("left", ["partial", "partial without its hash", "whole"])
def test_resuming_after_the_data_changed_is_refused_whichever_rows_it_touches(cli, folder, monkeypatch, left):
    line = two_stores(folder, 10)
    cli(line) if left == "whole" else cut_short(cli, monkeypatch, line)
    if left == "partial without its hash":
        (folder / "out.csv.partial.run").unlink()
    before = {path: path.read_bytes() for path in folder.glob("out*")}
    assert "other contexts, data" in cli(two_stores(folder, 900) + " --resume", 2).err
    assert {path: path.read_bytes() for path in folder.glob("out*")} == before
    cli(two_stores(folder, 10) + " --resume")
    assert [path.name for path in folder.glob("out*")] == ["out.csv"]


def test_resuming_the_same_run_does_not_solve_it_again(cli, folder, monkeypatch):
    line, solved, decide = two_stores(folder, 10), [], rows.decide
    cut_short(cli, monkeypatch, line)
    monkeypatch.setattr(rows, "decide", lambda *given: solved.append(len(given[1])) or decide(*given))
    cli(f"{line} --resume")
    assert 8 <= sum(solved) < 300 and len(records((folder / "out.csv").read_text())) == 600


def test_the_tuned_budget_does_not_depend_on_the_order_of_the_contexts(monkeypatch):
    monkeypatch.setattr(batch, "MAX_INTERVALS", 3)
    monkeypatch.setattr(batch, "MAX_BYTES_IN_MEMORY", 1000)
    random = np.random.default_rng(0)
    z = random.uniform(0, 10, 80)
    table = {"z": z, "y": 20 + 10 * z + random.normal(0, 3, 80)}
    cells = ["0..10", "0..3", "3..6", "6..10", "1..9", *["5"] * 1030]
    forward, backward = (drocli.batch(table, None, {"z": each}, jobs=1).rows for each in (cells, cells[::-1]))
    assert [row.to_dict() for row in forward] == [row.to_dict() for row in backward[::-1]]
    assert forward[0].excess != drocli.batch(table, None, {"z": ["5"]}, jobs=1).rows[0].excess
