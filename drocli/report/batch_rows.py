"""A batch's rows as text, a part at a time."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

from drocli.policy import Batch
from drocli.report.formats import as_csv, decision_header
from drocli.report.layout import aligned, widths_of
from drocli.report.text import label, number
from drocli.results import BatchRow


def header(batch: Batch) -> list[str]:
    return decision_header(batch.columns, batch.decisions)


def line(batch: Batch, row: BatchRow) -> list[Any]:
    decision = row.decision.values() if row.decision else [None] * len(batch.decisions)
    return [*row.context.values(), row.status, *decision, row.certificate, row.excess, row.message]


def rendered(batch: Batch, parts: Iterable[list[BatchRow]], form: str) -> Iterator[str]:
    if form == "json":
        opening = "[\n"
        for rows in parts:
            yield opening + ",\n".join("  " + json.dumps(row.to_dict(), allow_nan=False) for row in rows)
            opening = ",\n"
        yield "\n]\n"
        return
    pending, widths = [header(batch)], None
    for rows in parts:
        lines, pending = pending + [line(batch, row) for row in rows], []
        if form == "csv":
            yield as_csv(lines)
            continue
        texts = [
            ["" if v is None else number(v, 6) if isinstance(v, float) else label(v, 200) for v in each]
            for each in lines
        ]
        widths = widths or widths_of(texts)
        yield "\n".join(aligned(texts, widths, [*range(len(batch.columns) + 1), len(widths) - 1])) + "\n"
