"""What `verify` found, as a table, JSON or CSV."""

from drocli.audit import Verdict
from drocli.report.text import as_json, columns, label, page, records_csv
from drocli.results import FORMAT


def render(verdict: Verdict, form: str) -> str:
    if form == "json":
        return as_json({"format": FORMAT} | verdict.to_dict())
    if form == "csv":
        return records_csv(
            [each.to_dict() | {"unchecked": " ".join(verdict.unchecked)} for each in verdict.checks]
        )
    checks = [
        ["ok" if each.passed else "FAILED", each.name, label(each.detail, 200)] for each in verdict.checks
    ]
    by_reason: dict[str, list[str]] = {}
    for field, reason in verdict.unchecked.items():
        by_reason.setdefault(reason, []).append(label(field, 60))
    unchecked = [f"  {', '.join(fields)}: {reason}" for reason, fields in by_reason.items()]
    return page(columns(checks, (0, 1, 2), ""), ["Not checked", *unchecked], [_conclusion(verdict)])


def _conclusion(verdict: Verdict) -> str:
    if not verdict.verified:
        return "The result is wrong."
    if verdict.unchecked.keys() & {"certificate", "rows.certificate"}:
        return "The result holds, as far as it was checked."
    return "The result holds."
