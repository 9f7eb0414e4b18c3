import json
import os
import shutil

import pytest
from support import records, start

import drocli

NEWSVENDOR = "solve newsvendor.csv --context 0.44 --excess 0.05"
SHOP = "solve shop.csv --spec shop.yaml --excess 0.05"


def test_no_spec_is_needed_and_what_was_assumed_is_said(cli):
    outcome = cli(f"{NEWSVENDOR} --format json")
    assert "newsvendor with holding 1 and backorder 10" in outcome.err
    assert outcome.json["spec"]["problem"]["outcomes"] == ["y"]
    portfolio = cli("solve portfolio.csv --context 1000,0.01,5 --excess 0.1 --format json --quiet")
    assert portfolio.err == "" and portfolio.json["context"] == {"z1": 1000, "z2": 0.01, "z3": 5}
    assert sum(portfolio.json["decision"].values()) == pytest.approx(1)


def test_the_table_fits_one_screen(cli):
    for line in (SHOP, "solve portfolio.csv --spec portfolio.yaml --excess 0.1"):
        lines = cli(line).out.splitlines()
        assert len(lines) <= 24 and max(map(len, lines)) <= 100
        assert {"Decision", "Certificate", "Alpha", "Budget", "Worst"} <= {
            w for e in lines for w in e.split()
        }


def test_every_form_holds_the_same_result(cli, folder):
    written = cli(f"{SHOP} -o result.json --worst-case atoms.csv")
    assert written.out == "" and "wrote result.json: bread 10" in written.err
    result, [row] = json.loads((folder / "result.json").read_text()), records(cli(f"{SHOP} --format csv").out)
    assert list(row) == [*result["context"], "status", "decision.bread", "certificate", "excess", "message"]
    assert float(row["certificate"]) == result["certificate"]
    atoms = records((folder / "atoms.csv").read_text())
    assert [(int(each["row"]), float(each["weight"]), float(each["bread"])) for each in atoms] == [
        (each["row"], each["weight"], each["outcomes"]["bread"]) for each in result["worst_case"]["atoms"]
    ]


def test_the_pyomo_engine_keeps_standard_output_clean(cli):
    ours = cli(f"{NEWSVENDOR} --format json").json["certificate"]
    for options in ("--engine pyomo", "--solver appsi_highs"):
        out, _ = start(f"{NEWSVENDOR} --format json {options}").communicate()
        assert json.loads(out)["certificate"] == pytest.approx(ours)


@pytest.mark.parametrize(("solver", "program"), [("cbc", "cbc"), ("glpk", "glpsol")])
def test_other_solvers_reach_the_certificate(cli, solver, program):
    if not shutil.which(program):
        pytest.skip(f"{program} is not installed")
    line = "solve portfolio.csv --spec portfolio.yaml --excess 0.1 --format json"
    out, _ = start(f"{line} --solver {solver}").communicate()
    assert json.loads(out)["certificate"] == pytest.approx(cli(line).json["certificate"])


def test_a_context_far_from_the_data_draws_a_warning(cli):
    assert "far outside the data" in cli(f"{SHOP} --context temperature=80").err
    assert cli(SHOP).err == ""


def test_the_budget_that_an_error_suggests_works(cli):
    outcome = cli("solve shop.csv --spec shop.yaml --budget 0.01", 3)
    assert "below the minimum 0.27" in outcome.err
    cli("solve shop.csv --spec shop.yaml --budget " + outcome.err.split("--budget ")[1].split()[0])


@pytest.mark.parametrize(
    ("options", "code", "phrase"),
    [
        ("--context temprature=3", 2, "Did you mean 'temperature'"),
        ("--context weekday=FRY", 2, "Did you mean 'FRI'"),
        ("--context temperature=warm", 2, "Give a number"),
        ("--context temperature=20..10", 2, "lower end first"),
        ("--context 1,2", 2, "2 bare values"),
        ("--set ambiguity.alfa=1", 2, "Did you mean 'alpha'"),
        ("--set nonsense", 2, "KEY=VALUE"),
        ("--budget 2", 2, "Keep one"),
        ("--spec absent.yaml", 2, "cannot read the spec"),
        ("--solver nonesuch", 2, "finds no solver"),
        ("--engine pyomo --p 2", 2, "needs cones"),
        ("--plot picture.bmp", 2, ".png"),
        ("--time-limit 0", 2, "above 0"),
        ("--format xml", 2, "xml"),
        ("--set problem.min=9 --set problem.max=3", 3, "cannot all hold"),
    ],
)
def test_bad_input_gets_its_remedy_and_exit_code(cli, options, code, phrase):
    outcome = cli(f"{SHOP} {options}", code)
    assert phrase in outcome.err and outcome.out == ""


def test_version_and_completion(cli):
    assert cli("--version").out == f"drotrimm {drocli.__version__}\n"
    typed = {"_DROTRIMM_COMPLETE": "complete_bash", "COMP_WORDS": "drotrimm solve x --wor", "COMP_CWORD": "3"}
    assert start("", env=os.environ | typed).communicate()[0].split() == ["--worst-case"]
