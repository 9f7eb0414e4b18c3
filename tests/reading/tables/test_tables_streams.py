"""A table in chunks is the same table."""

import gzip
import io
import sys

import polars as pl
import pytest
from tables_support import column, contents, piped, read, refused, shown, stream, workbook

from drocli.tables import Dialect, sources, stream_table
from drocli.tables.formats import delimited, parquet

TEXT = (
    "Title\nday;x\n"
    + "".join(f"{day:02}/01/2024;1.{day:03}\n\n" for day in range(1, 20))
    + "20/01/2024;2,5\n"
)
TEXT = TEXT.replace("1.001", "1.000,5") + "Total;9\n"


def joined(chunks, name):
    return [value for chunk in chunks for value in column(chunk, name)]


@pytest.mark.parametrize(
    "content", [TEXT, gzip.compress(TEXT.encode()), TEXT.replace("\n", "\r\n").encode("utf-16")]
)
def test_chunks_share_formats_and_count_lines_on(content, monkeypatch):
    whole = contents(read(TEXT, []))
    monkeypatch.setattr(sources, "BLOCK_BYTES", 7)
    chunks = stream(content, 3)
    assert [len(chunk) for chunk in chunks] == [3] * 6 + [2]
    assert {name: joined(reversed(chunks), name)[-3:] for name in whole} == {
        k: v[:3] for k, v in whole.items()
    }
    assert {name: joined(chunks, name) for name in whole} == whole
    assert chunks[1].where("x", 0) == "standard input, line 9, column 'x'"


def test_a_late_chunk_cannot_change_the_format(monkeypatch):
    monkeypatch.setattr(delimited, "LOOKAHEAD_CELLS", 0)
    last = stream("d;x\n" + "13/01/2024;1,5\n" * 300 + "01/13/2024;2.5\n", 100)[-1]
    assert contents(last) == {"d": ["bad"], "x": ["bad"]}


def test_an_ambiguous_column_is_refused():
    with refused("data.decimal"):
        stream("a;x\nu;1.234\nv;2.345\n", 1)[0].numbers("x")


@pytest.mark.parametrize("line", ["9,z,9", "9", '9,"z', "a,b,c"])
@pytest.mark.parametrize("row", [0, 1])
def test_a_ragged_line_spoils_only_its_row(line, row):
    lines = ["1,u", "2,v", "3,w"]
    numbers, labels = [1, 2, 3], ["u", "v", "w"]
    lines.insert(row, line)
    numbers.insert(row, "bad")
    labels.insert(row, "bad")
    chunks = stream("x,s\n" + "\n".join(lines), 2)
    assert joined(chunks, "x") == numbers
    assert [label for chunk in chunks for label in shown(chunk.labels("s"))] == labels
    assert f"line {row + 2} (which " in chunks[0].where("x", row)


def test_a_chunk_comes_before_the_file_is_read(monkeypatch):
    monkeypatch.setattr(sources, "BLOCK_BYTES", 1000)
    monkeypatch.setattr(delimited, "LOOKAHEAD_CELLS", 0)
    with piped("a,b\n" + "1,2\n" * 100_000) as source:
        next(stream_table(source, Dialect(), pytest.fail, 10))
        assert sys.stdin.buffer.tell() < 5000


def test_other_sources_come_in_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "BATCH_CELLS", 4)
    values = [0.5, 1, 2, 3, 4, 5, 6]
    path, data = tmp_path / "x[1].parquet", io.BytesIO()
    pl.DataFrame({"x": values}).write_parquet(data, row_group_size=3)
    path.write_bytes(data.getvalue())
    streams = [list(stream_table(source, Dialect(), pytest.fail, 2)) for source in (path, {"x": values})]
    streams += [stream(data.getvalue(), 2), stream(workbook({"S": [["x"], *zip(values)]}), 2)]
    for chunks in streams:
        assert [len(chunk) for chunk in chunks] == [2, 2, 2, 1]
        assert joined(chunks, "x") == values
    assert streams[0][3].where("x", 0) == f"{path}, row 7, column 'x'"
