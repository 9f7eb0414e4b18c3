"""The bytes of a file: opened, unpacked within limits, and hashed."""

import hashlib
import io
import os
import sys
import threading
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain
from typing import NamedTuple

from drocli.errors import InputError
from drocli.tables.cells import quoted

# The largest tables that are read. Each limit is well above real use.
MAX_COLUMNS = 20_000
MAX_LINE_CHARACTERS = 16_000_000
MAX_LINES_IN_CELL = 200
# A sheet is loaded as a rectangle of its filled rows and columns. It is refused if it passes both limits.
MAX_SPARSE_SHEET_CELLS = 5_000_000
MAX_CELLS_PER_FILLED_CELL = 20
MAX_UNPACKED_BYTES = 4_000_000_000
# Real tables pack 3 to 50 times; a file built to exhaust memory packs about 1,000 times.
MAX_PACKING_RATIO = 250
# Parquet stores a constant or counting column in almost no space.
MAX_PARQUET_PACKING_RATIO = 1_000
RATIO_APPLIES_FROM_BYTES = 100_000_000

BLOCK_BYTES = 1 << 20
GZIP_MAGIC = b"\x1f\x8b"
_HASH_IN_BACKGROUND_BYTES = 4 << 20
_STDERR = 2
_ARCHIVES = (b"BZh91AY", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", b"Rar!\x1a")
_OTHER_TABLES = {
    b"ARROW1\0": "an Arrow or Feather file",
    b"SQLite format 3\0": "a SQLite database",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy file",
    b"PARE\x15": "an encrypted Parquet file",
}
_SAVE_AGAIN = "Save the table again with only the columns that you use, or as CSV."
SAVE_AS_TABLE = "Save the table as CSV, xlsx or Parquet."


class Source(NamedTuple):
    """A file as a format's reader sees it."""

    name: str
    # Gives the SHA-256 of the file as it is stored. None for a pipe that is read in chunks.
    digest: Callable[[], str] | None
    # Set if the reader may open the file again and seek in it.
    path: str | None = None


def name_of(path: str) -> str:
    return "standard input" if path == "-" else path


@contextmanager
def opened(path: str) -> Iterator[io.BufferedIOBase]:
    try:
        if path != "-":
            if "\0" in path:
                raise FileNotFoundError
            with open(path, "rb") as file:
                yield file
        elif sys.stdin is None or sys.stdin.isatty():
            raise InputError("Nothing is piped to standard input.\nPipe a table in, or give a file's path.")
        else:
            yield getattr(sys.stdin, "buffer", None) or io.BytesIO(sys.stdin.read().encode())
    except FileNotFoundError:
        raise InputError(f"The file {path} does not exist.\nCheck its name and folder.") from None
    except OSError as error:
        if os.path.isdir(path):
            raise InputError(f"{path} is a folder.\nGive the path of a table in it.") from None
        raise InputError(
            f"{name_of(path)} cannot be read: {error.strerror or error}.\nCheck the path and its permissions."
        ) from None


def blocks_of(file: io.BufferedIOBase) -> Iterator[bytes]:
    return iter(partial(file.read, BLOCK_BYTES), b"")


def take(name: str, blocks: Iterator[bytes], enough: int | None = None) -> bytes:
    """The blocks joined: all of them, or as many as make `enough` bytes."""
    taken = io.BytesIO()
    for block in blocks:
        taken.write(block)
        check_unpacked(name, taken.tell())
        if enough and taken.tell() >= enough:
            break
    return taken.getvalue()


def unpack(name: str, raw: bytes) -> bytes:
    return take(name, gunzip(name, blocks_of(io.BytesIO(raw)))) if raw.startswith(GZIP_MAGIC) else raw


def gunzip(name: str, blocks: Iterator[bytes]) -> Iterator[bytes]:
    """Unpack block by block, so that a decompression bomb is refused before it fills memory.

    The `gzip` module would refuse the line break that some downloads add at the end.
    """
    packed = unpacked = 0
    member = zlib.decompressobj(wbits=31)
    for block in chain(blocks, [b""]):
        packed += len(block)
        while block := block.lstrip(b"\0\r\n") if member.eof else block:
            if member.eof:
                member = zlib.decompressobj(wbits=31)
            try:
                plain = member.decompress(block, BLOCK_BYTES)
            except zlib.error:
                raise damaged(name, "gzip file") from None
            block = member.unused_data if member.eof else member.unconsumed_tail
            unpacked += len(plain)
            check_ratio(name, unpacked, packed - len(block))
            yield plain
    if not member.eof:
        raise damaged(name, "gzip file")


def check_gzip_size(name: str, path: str) -> None:
    """Refuse a bomb as such, before its content fails in some other way. Its last bytes state its size."""
    with opened(path) as file:
        packed = file.seek(-4, os.SEEK_END) + 4
        stated = int.from_bytes(file.read(4), "little")
        file.seek(0)
        # In a file that was cut short those bytes mean nothing, so unpack it to be sure.
        if stated > max(RATIO_APPLIES_FROM_BYTES, MAX_PACKING_RATIO * packed):
            deque(gunzip(name, blocks_of(file)), maxlen=0)


def check_columns(name: str, count: int) -> None:
    if count > MAX_COLUMNS:
        raise InputError(
            f"{name} has {count:,} columns, over the limit of {MAX_COLUMNS:,}.\n"
            "Keep only the columns that you use, with one row for each observation."
        )


def check_ratio(name: str, unpacked: int, packed: int, limit: int = MAX_PACKING_RATIO) -> None:
    if unpacked > RATIO_APPLIES_FROM_BYTES and unpacked > limit * packed:
        raise InputError(
            f"{name} unpacks to over {limit:,} times its size, which is the limit.\n"
            "If you trust the file, save it as plain CSV."
        )


def check_unpacked(name: str, unpacked: int) -> None:
    if unpacked > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{name} unpacks to more than the limit of {MAX_UNPACKED_BYTES / 1e9:g} GB.\n"
            "Keep only the rows and columns that you use."
        )


def digest_of_bytes(raw: bytes) -> Callable[[], str]:
    """A function that gives the SHA-256. A large file is hashed in a thread while it is parsed."""
    if len(raw) < _HASH_IN_BACKGROUND_BYTES:
        return lambda: hashlib.sha256(raw).hexdigest()
    digests: list[str] = []
    thread = threading.Thread(target=lambda: digests.append(hashlib.sha256(raw).hexdigest()), daemon=True)
    thread.start()

    def finish() -> str:
        thread.join()
        # A process forked while the thread ran has no result.
        return digests[0] if digests else hashlib.sha256(raw).hexdigest()

    return finish


def digest_of_file(path: str) -> str:
    with opened(path) as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def refuse_other_formats(name: str, start: bytes) -> None:
    """Name a known format that is not read, rather than fail on it as delimited text."""
    if start.startswith((*_ARCHIVES, GZIP_MAGIC)) or start[257:263] == b"ustar\0":
        raise InputError(f"{name} is an archive of a kind that is not read.\nUnpack it first.")
    for mark, form in _OTHER_TABLES.items():
        if start.startswith(mark):
            raise InputError(f"{name} is {form}, which is not read.\n{SAVE_AS_TABLE}")
    head = start[:100].removeprefix(b"\xef\xbb\xbf").lstrip().lower()
    if head.startswith((b"%pdf-", b"<!doctype", b"<html", b"<?xml", b"<table", b'{"', b"[{", b"{\n", b"[\n")):
        raise InputError(f"{name} is a PDF, HTML, XML or JSON document, not a table.\n{SAVE_AS_TABLE}")


@contextmanager
def parsing(name: str, form: str, is_complete: bool = False) -> Iterator[None]:
    """Turn whatever a native parser raises into a message. Its panics are not `Exception`s.

    A complete file may be valid and only beyond the parser, so the message gives the parser's reason.
    """
    try:
        with _silenced():
            yield
    except (InputError, KeyboardInterrupt, SystemExit, MemoryError, ImportError):
        raise
    except BaseException as error:
        if not is_complete:
            raise damaged(name, form) from error
        raise unreadable(name, form, error) from error


@contextmanager
def _silenced() -> Iterator[None]:
    """Discard what is written to file descriptor 2, where a Rust parser prints its backtrace on a panic."""
    try:
        saved = os.dup(_STDERR)
    except OSError:
        yield
        return
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), _STDERR)
        yield
    finally:
        os.dup2(saved, _STDERR)
        os.close(saved)


def damaged(name: str, form: str) -> InputError:
    return InputError(f"{name} is a damaged or incomplete {form}.\nExport or download it again.")


def unreadable(name: str, form: str, error: BaseException, remedy: str = _SAVE_AGAIN) -> InputError:
    reason = quoted(str(error).strip().partition("\n")[0] or type(error).__name__, 150)
    return InputError(f"{name} is a {form} with a part that cannot be read: {reason}.\n{remedy}")
