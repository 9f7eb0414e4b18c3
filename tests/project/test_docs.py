"""Every command that the docs show is run."""

import re
import shutil

import pytest
from support import PUBLIC_DATA, ROOT
from transcripts import BLOCK, PAGES, prepare, replayed, shell

# The commands of a block that takes long, or needs a cluster, run on less.
STAND_INS = {
    r' --cluster "\$SCHEDULER"': "",
    r"(drotrimm study [^\n]*?)( -o \S+)?$": r"\1 --sizes 20 --runs 1 --resamples 2",
    r"(drotrimm backtest \$DATA.*)$": r"\1 --test 0.01 --refit never --excess 0.01",
}


def pages_with(*kinds):
    found = [
        page for page in PAGES if any(b["kind"] in kinds for b in BLOCK.finditer(page.read_text("utf-8")))
    ]
    return pytest.mark.parametrize("page", found, ids=lambda page: page.name)


def words(text):
    """Last digits, and so the widths of columns, differ from machine to machine."""
    return re.findall(r"(?<![\d.])[A-Za-z_]+", text)


@pages_with("console", "python")
def test_transcripts_show_the_real_output(page, tmp_path):
    shown = page.read_text("utf-8")
    if "| jq" in shown and not shutil.which("jq"):
        pytest.skip("jq is not installed")
    assert words(replayed(page, tmp_path)) == words(shown), "run `make generate`"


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
        assert "Error" not in shell(command, tmp_path, DATA=str(PUBLIC_DATA), SLURM_JOB_ID="1")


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


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
