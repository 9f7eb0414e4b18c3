"""A batch's CSV file, which grows as FILE.partial and becomes FILE once it is whole."""

import csv
import math
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from drocli.errors import InputError
from drocli.policy import Batch
from drocli.report import batch_rows
from drocli.report.files import move_into_place, writing
from drocli.report.formats import as_csv, cell

# Even when the fingerprint matches, this many finished rows are solved again, in case a library changed.
RECHECKED = 8


def partial_of(path: str) -> Path:
    return Path(os.path.realpath(path) + ".partial")


def fingerprint_of(path: str) -> Path:
    """The file that says from which data and settings the partial file's rows came."""
    return Path(f"{partial_of(path)}.run")


def write_resumably(batch: Batch, path: str, resume: bool) -> int:
    """Returns the number of rows that failed, those of earlier runs included."""
    partial, stamp, fingerprint = partial_of(path), fingerprint_of(path), batch.fingerprint.encode()
    with writing(path):
        vouched = resume and partial.exists() and stamp.exists() and stamp.read_bytes() == fingerprint
        if not (resume and partial.exists()):
            stamp.unlink(missing_ok=True)
        borrowed = resume and not partial.exists() and os.path.exists(path)
        if borrowed:
            shutil.copyfile(path, partial)
        done, end = _whole_lines(partial) if resume and partial.exists() else (0, 0)
        try:
            with open(partial, "r+b" if done else "wb") as file, open(partial, "rb") as earlier:
                rows, failed = max(0, done - 1), 0
                file.seek(end)
                file.truncate()
                for text, failures in _rest(
                    batch, _records(earlier), rows, rows - RECHECKED if vouched else 0
                ):
                    if text and not vouched:
                        stamp.write_bytes(fingerprint)
                        vouched = True
                    file.write(text.encode())
                    file.flush()
                    failed += failures
                os.fsync(file.fileno())
        except _AnotherRun:
            if borrowed:
                partial.unlink()
            raise InputError(
                f"{path if borrowed else partial} was written from other contexts, data or settings.\n"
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


def _whole_lines(path: Path) -> tuple[int, int]:
    """The number of whole records, the header included, and the byte at which they end."""
    count = end = 0
    with open(path, "rb") as file:
        for _ in _records(file):
            count, end = count + 1, file.tell()
    return count, end


def _rest(batch: Batch, earlier: Iterator[list[str]], done: int, trusted: int) -> Iterator[tuple[str, int]]:
    """Text to append, and a count of failed rows. No text comes until all `done` rows have been compared.

    The first `trusted` of them are not solved again.
    """
    header, status = batch_rows.header(batch), len(batch.columns)
    if (written := next(earlier, None)) is None:
        yield as_csv([header]), 0
    elif written != [cell(name) for name in header]:
        raise _AnotherRun
    seen = 0
    for rows in batch.parts(skip=trusted):
        kept, failed = max(0, min(len(rows), done - seen)), 0
        for row, old in zip(rows[:kept], earlier, strict=False):
            new = [cell(each) for each in batch_rows.line(batch, row)]
            width = status if row.status == "skipped" else len(new) - 1
            if (
                len(old) != len(new)
                or old[:status] != new[:status]
                or not all(map(_agree, old[:width], new[:width]))
            ):
                raise _AnotherRun
            failed += old[status] != "optimal"
        failed += sum(row.status != "optimal" for row in rows[kept:])
        yield as_csv(batch_rows.line(batch, row) for row in rows[kept:]), failed
        seen += len(rows)
    if seen < done:
        raise _AnotherRun


def _agree(old: str, new: str) -> bool:
    try:
        return old == new or math.isclose(float(old), float(new), rel_tol=1e-7, abs_tol=1e-12)
    except ValueError:
        return False
