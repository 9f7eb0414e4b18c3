import highspy
import pytest
from support import CASES, EXPECTED

NAMES = [
    "core/newsvendor-category.yaml",
    "core/newsvendor-tied-distances.yaml",
    "core/portfolio.yaml",
    "geometry/portfolio-norm-inf.yaml",
    "geometry/portfolio-polytope.yaml",
    "geometry/newsvendor-outcome-event.yaml",
    "business/items-integer.yaml",
    "business/portfolio-holdings.yaml",
    "business/portfolio-turnover.yaml",
    "business/custom-hedge.yaml",
    "rules/knn-robust.yaml",
]


def solved(path):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("mip_rel_gap", 1e-9)
    assert highs.readModel(path) != highspy.HighsStatus.kError
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs


@pytest.mark.parametrize("kind", ["lp", "mps"])
@pytest.mark.parametrize("name", NAMES)
def test_highs_reaches_the_certificate_from_the_file_alone(cli, name, kind):
    cli(f"export {CASES / EXPECTED[name]['data']} --spec {CASES / name} -o model.{kind}")
    assert solved(f"model.{kind}").getObjectiveValue() == pytest.approx(
        EXPECTED[name]["certificate"], rel=1e-6
    )


@pytest.mark.parametrize("kind", ["lp", "mps"])
def test_names_are_readable_and_stay_names(cli, folder, kind):
    (folder / "odd.csv").write_text('crème brûlée,"x >= 9\\ end",x 9 end\n1,2,3\n4,1,2\n2,5,1\n')
    line = "odd.csv --set problem.type=portfolio --excess 0.1"
    cli(f"export {line} -o model.{kind}")
    highs = solved(f"model.{kind}")
    assert {"decision(creme_brulee)", "decision(x_9_end)", "decision(x_9_end_2)"} < set(
        highs.getLp().col_names_
    )
    assert highs.getObjectiveValue() == pytest.approx(cli(f"solve {line} --format json").json["certificate"])


@pytest.mark.parametrize(
    ("options", "phrase"), [("-o model.txt", ".lp or .mps"), ("-o model.lp --p 2", "cones")]
)
def test_what_cannot_be_written_is_refused(cli, folder, options, phrase):
    assert phrase in cli(f"export newsvendor.csv --spec newsvendor.yaml --excess 0.1 {options}", 2).err
    assert not list(folder.glob("*model*"))
