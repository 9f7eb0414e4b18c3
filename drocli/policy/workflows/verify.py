"""`verify`: rebuild a saved result's problem from the data, and check the result against it."""

from dataclasses import replace
from typing import Any

import numpy as np

from drocli.audit.findings import Check, Verdict
from drocli.audit.forecast import check_forecast
from drocli.audit.general import check_certificate
from drocli.audit.rebuilding import rebuild
from drocli.audit.records import check_context, check_sizes, check_tuning
from drocli.audit.saved import Saved
from drocli.data import load, prepare_inputs, read
from drocli.errors import DrotrimmError
from drocli.parallel import Runner

# Each takes the rebuilt problem and the result, and yields checks that name the fields they vouch for.
# A saved field that no check names is reported as unchecked.
AUDITS = (check_sizes, check_context, check_forecast, check_certificate, check_tuning)


def verify(data: Any, saved: Saved, runner: Runner) -> Verdict:
    request = replace(load(saved.spec), sorts_by_date=False)
    table = read(data, request.spec, runner)
    same = table.sha256 == saved.data_sha256
    hashes = f"SHA-256 {table.sha256[:12]}" + (
        " as saved" if same else f", but {saved.data_sha256[:12]} was saved"
    )
    checks, record = [Check("the data is the same", same, hashes, "data_sha256")], saved.record()
    with np.errstate(all="ignore"):
        try:
            rebuilt = rebuild(prepare_inputs(table, request, runner), saved, runner)
        except DrotrimmError as error:
            checks.append(Check("the spec fits the data", False, str(error).split("\n")[0]))
            return Verdict.of(checks, record, {})
        checks += [check for audit in AUDITS for check in audit(rebuilt.prepared, saved)]
    return Verdict.of(checks, record, rebuilt.beyond_reach)
