"""`verify`: rebuild a saved result's problem from the data, and check the result against it."""

from dataclasses import replace
from typing import Any

from drocli.audit.checks import Check, audit
from drocli.audit.saved import Saved
from drocli.deciding.one_context import prepare_problem
from drocli.errors import DrotrimmError
from drocli.inputs.reading import prepare_inputs, read
from drocli.inputs.request import load
from drocli.runtime.runner import Runner


def verify(data: Any, saved: Saved, runner: Runner) -> list[Check]:
    request = replace(load(saved.spec), sorts_by_date=False)
    table = read(data, request.spec, runner)
    same = table.sha256 == saved.data_sha256
    hashes = f"SHA-256 {table.sha256[:12]}" + (
        " as saved" if same else f", but {saved.data_sha256[:12]} was saved"
    )
    checks = [Check("the data is the same", same, hashes)]
    try:
        prepared = prepare_problem(prepare_inputs(table, request, runner), runner)
    except DrotrimmError as error:
        return [*checks, Check("the spec fits the data", False, str(error).split("\n")[0])]
    return checks + audit(prepared, saved)
