from xml.etree import ElementTree

import pytest
from support import CASES

QUICK = "--set tune.resamples=4"


def words_in(path):
    return " ".join(ElementTree.parse(path).getroot().itertext())


@pytest.mark.parametrize(
    ("line", "phrases"),
    [
        (
            "solve shop.csv --spec shop.yaml --excess 0.05",
            ["kept by the trimming", "order 10", "temperature"],
        ),
        ("solve portfolio.csv --spec portfolio.yaml --excess 0.1", ["Weights", "worst case: cost"]),
        ("solve newsvendor.csv --excess 0.1 --set problem.min=9", ["row of the table"]),
        (f"solve {CASES}/cafe.csv --spec {CASES}/business/items.yaml", ["Decision", "rolls"]),
        (f"solve {CASES}/cafe.csv --spec {CASES}/business/custom-offer.yaml", ["worst-case expected cost"]),
        (f"tune shop.csv --spec shop.yaml {QUICK} --set tune.alpha=[log,sqrt]", ["chosen", "alpha log"]),
        (f"tune newsvendor.csv --spec newsvendor.yaml {QUICK} --method polynomial", ["degree"]),
        ("backtest shop.csv --spec shop.yaml --excess 0 --methods knn", ["Cumulative cost", "knn", "pooled"]),
        ("study newsvendor --sizes 20,30 --runs 3 --variant oracle --methods knn", ["disappointment"]),
    ],
)
def test_each_plot_says_what_it_shows(cli, folder, line, phrases):
    cli(f"{line} --plot plot.svg")
    assert [phrase for phrase in phrases if phrase not in words_in(folder / "plot.svg")] == []


@pytest.mark.parametrize(("name", "signature"), [("plot.png", b"\x89PNG"), ("plot.PDF", b"%PDF")])
def test_the_suffix_picks_the_format(cli, folder, name, signature):
    cli(f"solve newsvendor.csv --context 0.44 --excess 0.05 --plot {name}")
    assert (folder / name).read_bytes().startswith(signature)


def test_a_name_is_never_read_as_mathematics(cli, folder):
    (folder / "odd.csv").write_text("z,$\\frac{<b>$\n1,2\n2,5\n3,1\n")
    cli("solve odd.csv --context 2 --excess 0.1 --plot plot.svg")
    assert "$\\frac{<b>$" in words_in(folder / "plot.svg")


@pytest.mark.parametrize(
    ("forecast", "rows"), [("none", "earlier rows only"), ("regression", "other rows, shuffled")]
)
def test_a_backtests_title_says_which_rows_decide(cli, folder, forecast, rows):
    setting = "" if forecast == "none" else f"--set forecast={forecast}"
    shown = cli(f"backtest newsvendor.csv {setting} --excess 0 --methods knn --refit never --plot b.svg").out
    assert rows in shown and rows in (folder / "b.svg").read_text()
