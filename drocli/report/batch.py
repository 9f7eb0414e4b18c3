"""A batch's rows, written a part at a time so that memory stays constant.

A CSV file grows as FILE.partial and becomes FILE once it is complete, so an interrupted run can resume.
"""

import csv
import json
import math
import os
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from drocli.errors import InputError
from drocli.policy.batch import Batch
from drocli.report.files import Outputs, is_stream, move_into_place, write_stream, writing
from drocli.report.text import aligned, as_csv, cell, label, number, widths_of
from drocli.results import BatchRow, batch_header

# Even when the fingerprint matches, this many finished rows are solved again, in case a library changed.
RECHECKED_ROWS = 8


def write_once(batch: Batch, path: str, form: str) -> int:
    """Write to a stream, or to a file that cannot be resumed. Returns the number of rows that failed."""
    failed = 0

    def counted() -> Iterator[list[BatchRow]]:
        nonlocal failed
        for rows in batch.parts():
            failed += sum(row.status != "optimal" for row in rows)
            yield rows

    with Outputs() as files:
        target = path if is_stream(path) else str(files.temporary(path))
        for text in _render(batch, counted(), form):
            write_stream(target, text)
    return failed


def _render(batch: Batch, parts: Iterable[list[BatchRow]], form: str) -> Iterator[str]:
    if form == "json":
        opening = "[\n"
        for rows in parts:
            yield opening + ",\n".join("  " + json.dumps(row.to_dict(), allow_nan=False) for row in rows)
            opening = ",\n"
        yield "\n]\n"
        return
    pending, widths = [batch_header(batch.columns, batch.decisions)], None
    for rows in parts:
        lines, pending = pending + [row.cells(batch.decisions) for row in rows], []
        if form == "csv":
            yield as_csv(lines)
            continue
        texts = [
            ["" if v is None else number(v, 6) if isinstance(v, float) else label(v, 200) for v in each]
            for each in lines
        ]
        widths = widths or widths_of(texts)
        yield "\n".join(aligned(texts, widths, [*range(len(batch.columns) + 1), len(widths) - 1])) + "\n"


def partial_of(path: str) -> Path:
    return Path(os.path.realpath(path) + ".partial")


def fingerprint_of(path: str) -> Path:
    """The file that says from which data and settings the partial file's rows came."""
    return Path(f"{partial_of(path)}.run")


def write_resumably(batch: Batch, path: str, resume: bool) -> int:
    """Returns the number of rows that failed, those of earlier runs included."""
    partial, stamp = partial_of(path), fingerprint_of(path)
    fingerprint = batch.fingerprint.encode()
    with writing(path):
        same_run = resume and partial.exists() and stamp.exists() and stamp.read_bytes() == fingerprint
        if not (resume and partial.exists()):
            stamp.unlink(missing_ok=True)
        from_finished = resume and not partial.exists() and os.path.exists(path)
        if from_finished:
            shutil.copyfile(path, partial)
        done, end = _complete_records(partial) if resume and partial.exists() else (0, 0)
        try:
            with open(partial, "r+b" if done else "wb") as file, open(partial, "rb") as earlier:
                rows, failed = max(0, done - 1), 0
                file.seek(end)
                file.truncate()
                trusted = rows - RECHECKED_ROWS if same_run else 0
                for text, failures in _remaining(batch, _records(earlier), rows, trusted):
                    if text and not same_run:
                        stamp.write_bytes(fingerprint)
                        same_run = True
                    file.write(text.encode())
                    file.flush()
                    failed += failures
                os.fsync(file.fileno())
        except _AnotherRun:
            if from_finished:
                partial.unlink()
            raise InputError(
                f"{path if from_finished else partial} was written from other contexts, data or settings.\n"
                "Resume with the same command as before, or start afresh without --resume."
            ) from None
        move_into_place(partial, path)
        stamp.unlink(missing_ok=True)
    return failed


class _AnotherRun(Exception):
    """The rows already written are not this run's."""


def _records(file: BinaryIO) -> Iterator[list[str]]:
    csv.field_size_limit(2**30)
    lines = (raw.decode(errors="replace") for raw in iter(file.readline, b"") if raw.endswith(b"\n"))
    try:
        yield from csv.reader(lines, strict=True)
    except csv.Error:
        return


def _complete_records(path: Path) -> tuple[int, int]:
    """The number of complete records, the header included, and the byte at which they end."""
    count = end = 0
    with open(path, "rb") as file:
        for _ in _records(file):
            count, end = count + 1, file.tell()
    return count, end


def _remaining(
    batch: Batch, earlier: Iterator[list[str]], done: int, trusted: int
) -> Iterator[tuple[str, int]]:
    """Text to append, and a count of failed rows. No text comes until all `done` rows have been compared.

    The first `trusted` of them are not solved again.
    """
    header, status = batch_header(batch.columns, batch.decisions), len(batch.columns)
    if (written := next(earlier, None)) is None:
        yield as_csv([header]), 0
    elif written != [cell(name) for name in header]:
        raise _AnotherRun
    seen = 0
    for rows in batch.parts(skip=trusted):
        kept, failed = max(0, min(len(rows), done - seen)), 0
        for row, old in zip(rows[:kept], earlier, strict=False):
            new = [cell(each) for each in row.cells(batch.decisions)]
            width = status if row.status == "skipped" else len(new) - 1
            if (
                len(old) != len(new)
                or old[:status] != new[:status]
                or not all(map(_agree, old[:width], new[:width]))
            ):
                raise _AnotherRun
            failed += old[status] != "optimal"
        failed += sum(row.status != "optimal" for row in rows[kept:])
        yield as_csv(row.cells(batch.decisions) for row in rows[kept:]), failed
        seen += len(rows)
    if seen < done:
        raise _AnotherRun


def _agree(old: str, new: str) -> bool:
    try:
        return old == new or math.isclose(float(old), float(new), rel_tol=1e-7, abs_tol=1e-12)
    except ValueError:
        return False
