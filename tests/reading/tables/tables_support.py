"""Helpers for the tests of tables."""

import io
from contextlib import contextmanager
from unittest import mock

import pytest
import xlsxwriter

from drocli.errors import InputError
from drocli.tables import Dialect, read_table, stream_table


@contextmanager
def piped(content):
    data = content.encode() if isinstance(content, str) else content
    with mock.patch("sys.stdin", io.TextIOWrapper(io.BytesIO(data))):
        yield "-"


def read(content, warnings=None, **dialect):
    """The table in this content. Any warning fails the test unless a list is given to collect it."""
    with piped(content) as source:
        return read_table(source, Dialect(**dialect), pytest.fail if warnings is None else warnings.append)


def stream(content, rows, **dialect):
    with piped(content) as source:
        return list(stream_table(source, Dialect(**dialect), lambda message: None, rows))


def column(table, name):
    """The values of a column as its kind, with the words "missing" and "bad" for such cells."""
    kind = table.kind(name)
    cells = {"number": table.numbers, "date": table.dates, "text": table.labels}[kind](name)
    return shown(cells)


def shown(cells):
    if cells.values.dtype.kind == "M":
        values = [str(each).removesuffix("T00:00:00") for each in cells.values]
    elif cells.values.dtype.kind == "i":
        values = [cells.labels[code] if code >= 0 else None for code in cells.values]
    else:
        values = cells.values.tolist()
    flagged = zip(values, cells.missing, cells.bad, strict=True)
    return ["missing" if missing else "bad" if bad else value for value, missing, bad in flagged]


def contents(table):
    return {name: column(table, name) for name in table.names}


@contextmanager
def refused(*phrases):
    """Expect a message of two lines that holds these phrases."""
    with pytest.raises(InputError) as caught:
        yield
    message = str(caught.value)
    assert len(message.splitlines()) == 2, message
    for phrase in phrases:
        assert phrase in message


def workbook(sheets, corner=(0, 0), hidden=()):
    data = io.BytesIO()
    options = {"in_memory": True, "default_date_format": "yyyy-mm-dd", "nan_inf_to_errors": True}
    with xlsxwriter.Workbook(data, options) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for place, row in enumerate(rows):
                sheet.write_row(corner[0] + place, corner[1], row)
            if name in hidden:
                sheet.hide()
    return data.getvalue()
