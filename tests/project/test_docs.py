"""Every command that the docs show is run."""

import io
import json
import math
import re
import shlex
import shutil
from contextlib import chdir, redirect_stderr, redirect_stdout
from importlib.metadata import version
from itertools import zip_longest

import polars as pl
import pytest
from support import PUBLIC_DATA, ROOT
from transcripts import BLOCK, PAGES, prepare, replayed, shell

from drocli.cli.main import run

# The commands of a block that takes long, or needs a cluster, run on less.
STAND_INS = {
    r' --cluster "\$SCHEDULER"': "",
    r"(drotrimm study [^\n]*?)( -o \S+)?$": r"\1 --sizes 20 --runs 1 --resamples 2",
    r"(drotrimm (plan|solve|batch) (warehouse|chain|shop)(?!.*--excess).*)$": r"\1 --excess 0.01",
    r"(drotrimm plan warehouse.*)$": r"\1 --set forecast=none",
    r"(drotrimm tune .*)$": r"\1 --set tune.resamples=4",
    r"(drotrimm backtest shop(?!.*--excess).*)$": r"\1 --test 0.05 --excess 0.01",
    r"(drotrimm backtest \$DATA.*)$": r"\1 --test 0.01 --refit never --excess 0.01",
}
# These show boosted trees at work. Another release of scikit-learn grows them differently, which can move an
# order by a whole pack.
FITTED_PAGES, FITTED_WITH = ("demand.md", "stock.md"), "1.9."
EXPLANATION = re.compile("forecast is|off by|margin")
NUMBER = re.compile(r"(?<![\w.])-?\d+(?:\.\d+)?(?:e[-+]?\d+)?")
TOKEN = re.compile(rf"{NUMBER.pattern}|\w+|\S")


def output_of(command, folder, **variables):
    """A leading `drotrimm` runs in this process, which has imported the libraries already."""
    parts = re.fullmatch(r"drotrimm ([^|&;<>$]*)((?:\||&&|;) .*)?", command.replace("\\\n", ""))
    if not parts:
        return shell(command, folder, **variables)
    rest, printed = parts[2] or "", captured()
    piped = captured() if rest.startswith("|") else printed
    with chdir(folder), redirect_stdout(piped), redirect_stderr(printed):
        code = run(shlex.split(parts[1]))
    text = printed.buffer.getvalue().decode()
    assert code == 0 or rest.startswith(";"), text
    if not rest:
        return text
    (folder / "piped").write_bytes(b"" if piped is printed else piped.buffer.getvalue())
    return text + shell(f"(cat piped; exit {code}) {rest}", folder, **variables)


def captured():
    return io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True)


def pages_with(*kinds):
    found = [
        page for page in PAGES if any(b["kind"] in kinds for b in BLOCK.finditer(page.read_text("utf-8")))
    ]
    marked = [pytest.param(page, marks=[pytest.mark.sweep] * (page.name == "stock.md")) for page in found]
    return pytest.mark.parametrize("page", marked, ids=lambda page: page.name)


def same_token(shown, real, fitted):
    """Last digits differ between machines, and a gap such as 2e-15 is only rounding. Counts are exact."""
    if shown == real or not (NUMBER.fullmatch(shown) and NUMBER.fullmatch(real)):
        return shown == real
    if fitted:
        return math.isclose(float(shown), float(real), rel_tol=0.1)
    are_counts = (shown + real).isdigit()
    return not are_counts and math.isclose(float(shown), float(real), rel_tol=1e-4, abs_tol=1e-6)


def same_line(shown, real, fitted=False):
    """Spaces are ignored, since the widths of columns follow their last digits."""
    pairs = zip_longest(TOKEN.findall(shown), TOKEN.findall(real), fillvalue="")
    return all(same_token(*pair, fitted) for pair in pairs)


@pytest.mark.parametrize(
    ("shown", "real", "same"),
    [
        ("cost  11.944617460826574", "cost 11.9446174608", True),
        ("cost 9", "cost 9.00001", True),
        ("Gap 2e-15", "Gap 0", True),
        ("cost 11.94", "cost 11.95", False),
        ("cost 0.5", "cost -0.5", False),
        ("saving 26%", "saving 26", False),
        ("100000 rows", "100001 rows", False),
        ("on 2024-01-31", "on 2024-01-30", False),
        ("y1 0.5", "y2 0.5", False),
        ("0.5", "0.5 0.5", False),
    ],
)
def test_a_wrong_figure_is_noticed(shown, real, same):
    assert same_line(shown, real) == same


@pages_with("console", "python")
def test_transcripts_show_the_real_output(page, tmp_path):
    shown = page.read_text("utf-8")
    if "| jq" in shown and not shutil.which("jq"):
        pytest.skip("jq is not installed")
    lines = zip_longest(shown.splitlines(), replayed(page, tmp_path, output_of).splitlines(), fillvalue="")
    fitted = page.name in FITTED_PAGES
    if fitted and not version("scikit-learn").startswith(FITTED_WITH):
        pytest.skip(f"the commands run, but their output is that of scikit-learn {FITTED_WITH}x")
    wrong = [pair for pair in lines if not same_line(*pair, fitted)]
    # Small drivers of a forecast can swap places in its explanation.
    assert [pair for pair in wrong if not (fitted and EXPLANATION.search("".join(pair)))] == [], (
        "run `make generate`"
    )


def test_the_recipes_for_a_method_a_problem_type_a_model_and_a_format_work(tmp_path):
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    files = {block["file"]: block["body"] for block in BLOCK.finditer(page)}
    package = shutil.copytree(ROOT / "drocli", tmp_path / "drocli")
    catalogue = (package / "catalogue.py").read_text("utf-8")
    recipes = re.findall(r"`drocli/(\w+)/(\w+\.py)`, and add\s+`(.+?)` to\s+`(\w+)`", page)
    for folder, file, line, table in recipes:
        (package / folder / file).write_text(files[file])
        catalogue = catalogue.replace(f"{table} = {{", f"{table} = {{{line},")
    (package / "catalogue.py").write_text(catalogue)
    formats = package / "tables" / "formats"
    (formats / "arrow.py").write_text(files["arrow.py"])
    entry = re.search(r'`("arrow": .+?)`', page)[1]
    listed = (formats / "__init__.py").read_text("utf-8")
    (formats / "__init__.py").write_text(listed.replace('"delimited":', f'{entry}, "delimited":'))
    with open(package / "forecast" / "auto" / "models.py", "a") as models:
        models.write(files["models.py"] + "\nMODELS.append(LastPeriod)\n")
    pl.DataFrame({"y": range(100, 130)}).write_csv(tmp_path / "rising.csv")
    assert "last period" in shell(
        "python -m drocli solve rising.csv --set forecast=auto --excess 0 --format json", tmp_path
    )
    pl.DataFrame({"z": [0, 0, 0, 9, 9, 9, 9], "y": [10, 11, 30, 50, 60, 70, 80]}).write_ipc(tmp_path / "rows")
    solve = "solve rows --context z=0 --method soft --set problem.type=estimate -o result.json"
    shell(f"python -m drocli {solve} && python -m drocli verify rows result.json", tmp_path)
    # The median of the weighted rows. The four far rows weigh exp(-2.02) each, and all alike would give 50.
    assert json.loads((tmp_path / "result.json").read_text())["decision"] == {"y": 11}


def commands_in(page):
    scripts = [block["body"] for block in BLOCK.finditer(page.read_text("utf-8")) if block["kind"] == "sh"]
    lines = [line for script in scripts for line in script.replace("\\\n", "").splitlines()]
    return [line for line in lines if line.startswith("drotrimm ")]


@pytest.mark.parametrize("page", list(filter(commands_in, PAGES)), ids=lambda page: page.name)
def test_other_commands_run(page, tmp_path):
    prepare(tmp_path)
    for command in commands_in(page):
        if "$DATA" in command and not PUBLIC_DATA.is_dir():
            pytest.skip("the public data is not here")
        for pattern, stand_in in STAND_INS.items():
            command = re.sub(pattern, stand_in, command)
        assert "Error" not in output_of(command, tmp_path, DATA=str(PUBLIC_DATA), SLURM_JOB_ID="1")


def test_the_examples_in_the_main_help_run(cli):
    examples = re.findall(r"^    drotrimm (.*)$", cli("--help").out, re.MULTILINE)
    assert [cli(each).out for each in examples][-1].endswith("The result holds.\n")


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in titles]


def test_the_architecture_names_real_code():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8").partition("## Add a method")[0]
    steps = re.findall(r"`(\w+)` in `([\w/]+\.py)`", page)
    assert len(steps) > 20
    for name, file in steps:
        source = (ROOT / "drocli" / file).read_text("utf-8")
        assert re.search(rf"^(def |class )?{name}\b", source, re.MULTILINE), (name, file)
    for file in re.findall(r"`(\w+/[\w/]+\.py)`", page):
        assert (ROOT / "drocli" / file).exists(), file


def test_pages_that_the_code_cites_exist():
    folders = ("drocli", "benchmarks", "scripts", "configs")
    files = [file for each in folders for file in (ROOT / each).rglob("*") if file.suffix in (".py", ".yaml")]
    cited = {page for file in files for page in re.findall(r"docs/[\w-]+\.md", file.read_text("utf-8"))}
    assert cited
    assert [page for page in cited if not (ROOT / page).exists()] == []


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
