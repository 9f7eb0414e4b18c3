import numpy as np
import pytest
from support import records

from drocli import studies
from drocli.samples import worlds

QUICK = "--sizes 30 --runs 3 --resamples 4 --format json"


@pytest.mark.parametrize(
    ("name", "optimum"), [("newsvendor", 1.235), ("portfolio", -61.2), ("portfolio-set", -83.0)]
)
def test_each_study_scores_against_the_true_optimum(cli, name, optimum):
    study = cli(f"study {name} {QUICK}").json
    assert study["optimum"] == pytest.approx(optimum, rel=0.04)
    assert len(study["summary"]) >= 4
    for record in study["records"]:
        assert record["cost"] >= study["optimum"] - 1e-9
        assert record["disappointment"] == pytest.approx(record["cost"] - record["certificate"])


def test_the_oracle_takes_the_best_budget_whose_certificate_holds(cli):
    line = f"study portfolio {QUICK} --methods drotrimm --variant"
    every = cli(f"{line} sensitivity").json["records"]
    for chosen in cli(f"{line} oracle").json["records"]:
        own = [each["cost"] for each in every if each["run"] == chosen["run"] and each["disappointment"] <= 0]
        assert chosen["cost"] == min(own)


@pytest.mark.parametrize("options", ["--variant contexts", "--alpha sqrt", "--alpha tuned", "--seed 1"])
def test_options_change_the_study(cli, options):
    line = f"study portfolio {QUICK} --methods knn"
    assert cli(f"{line} {options}").json["records"] != cli(line).json["records"]


def test_csv_holds_the_summary_for_any_number_of_workers(cli):
    line = f"study newsvendor {QUICK} --methods knn,drotrimm --format csv"
    assert cli(f"{line} --jobs 1").out == cli(f"{line} --jobs 2").out
    assert [row["method"] for row in records(cli(line).out)] == ["knn", "drotrimm"]


def test_the_set_has_the_probability_that_the_paper_states():
    features = worlds.market_features(worlds.Random(0), 200_000)
    inside = np.all((features >= studies.BOX_LOW) & (features <= studies.BOX_HIGH), axis=1).mean()
    assert pytest.approx(inside, abs=0.003) == studies.BOX_PROBABILITY
    assert pytest.approx(0.14612, abs=0.003) == studies.BOX_PROBABILITY


@pytest.mark.parametrize("options", ["portfolo", "newsvendor --sizes 3", "newsvendor --variant contexts"])
def test_bad_options_are_refused(cli, options):
    assert len(cli(f"study {options}", 2).err.splitlines()) == 2
