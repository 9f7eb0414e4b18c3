import gc
import json
import os
import shlex
from dataclasses import dataclass

# As in the command itself: tests run side by side, so threads inside NumPy would only fight them.
for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(name, "1")

import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402
from transcripts import write_examples  # noqa: E402

from drocli import parallel  # noqa: E402
from drocli.cli.main import run  # noqa: E402

# With all the libraries loaded, the default threshold spends a twentieth of the run on collecting.
gc.set_threshold(200_000)

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture(autouse=True, scope="session")
def one_job_by_default():
    """The other cores run other tests. A test of workers asks for its number of jobs."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(parallel, "cores", lambda: 1)
        yield


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working folder, which holds the example files."""
    write_examples(tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def cli(folder, capfd, monkeypatch):
    """Runs a command line in this process, and checks its exit code."""
    monkeypatch.setenv("DROTRIMM_DEBUG", "1")

    def command(line, code=0):
        capfd.readouterr()
        outcome = Outcome(run(shlex.split(line)), *capfd.readouterr())
        assert outcome.code == code, outcome.err
        return outcome

    return command
