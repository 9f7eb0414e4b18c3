"""The bytes of a file: opened, unpacked, hashed and told apart by how they begin."""

import hashlib
import io
import os
import sys
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain
from typing import BinaryIO, Literal

from drocli.errors import InputError
from drocli.tables import limits

BLOCK_BYTES = 1 << 20
GZIP_MAGIC = b"\x1f\x8b"
_HASH_IN_BACKGROUND_BYTES = 4 << 20
_STDERR = 2
_ARCHIVES = (b"BZh91AY", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", b"Rar!\x1a")
SAVE_AS_TABLE = "Save the table as CSV, xlsx or Parquet."


def name_of(path: str) -> str:
    return "standard input" if path == "-" else path


@contextmanager
def opened(path: str) -> Iterator[BinaryIO]:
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


def blocks_of(file: BinaryIO) -> Iterator[bytes]:
    return iter(partial(file.read, BLOCK_BYTES), b"")


def damaged(name: str, form: str) -> InputError:
    return InputError(f"{name} is a damaged or incomplete {form}.\nExport or download it again.")


def gunzip(name: str, blocks: Iterator[bytes]) -> Iterator[bytes]:
    """Unpack block by block, so that a bomb is refused before it fills memory."""
    packed = unpacked = 0
    member = zlib.decompressobj(wbits=31)
    for block in chain(blocks, [b""]):
        packed += len(block)
        while block := block.lstrip(b"\0") if member.eof else block:
            if member.eof:
                member = zlib.decompressobj(wbits=31)
            try:
                plain = member.decompress(block, BLOCK_BYTES)
            except zlib.error:
                raise damaged(name, "gzip file") from None
            block = member.unused_data if member.eof else member.unconsumed_tail
            unpacked += len(plain)
            limits.check_ratio(name, unpacked, packed - len(block))
            yield plain
    if not member.eof:
        raise damaged(name, "gzip file")


def unpack(name: str, raw: bytes) -> bytes:
    if not raw.startswith(GZIP_MAGIC):
        return raw
    plain = io.BytesIO()
    for block in gunzip(name, blocks_of(io.BytesIO(raw))):
        plain.write(block)
        limits.check_unpacked(name, plain.tell())
    return plain.getvalue()


def format_of(name: str, start: bytes) -> Literal["text", "workbook", "parquet"]:
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return "workbook"
    # A header may begin with a column called PAR1; Parquet goes on with a control code.
    if start.startswith(b"PAR1") and start[4:5] not in b"\t\r\n" and start[4] < 0x20:
        return "parquet"
    if start.startswith((*_ARCHIVES, GZIP_MAGIC)) or start[257:263] == b"ustar\0":
        raise InputError(f"{name} is an archive of a kind that is not read.\nUnpack it first.")
    opening = start[:100].removeprefix(b"\xef\xbb\xbf").lstrip().lower()
    if opening.startswith(
        (b"%pdf-", b"<!doctype", b"<html", b"<?xml", b"<table", b'{"', b"[{", b"{\n", b"[\n")
    ):
        raise InputError(f"{name} is a PDF, HTML, XML or JSON document, not a table.\n{SAVE_AS_TABLE}")
    return "text"


def digest_of_bytes(raw: bytes) -> Callable[[], str]:
    """Large files are hashed while they are parsed; asking for the digest ends that thread."""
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
    digest = hashlib.sha256()
    with opened(path) as file:
        for block in blocks_of(file):
            digest.update(block)
    return digest.hexdigest()


@contextmanager
def _silenced() -> Iterator[None]:
    """A native parser that panics on a damaged file prints its own backtrace, past `sys.stderr`."""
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


@contextmanager
def parsing(name: str, form: str) -> Iterator[None]:
    """Turn whatever a native parser raises into a message. Its panics are not `Exception`s."""
    try:
        with _silenced():
            yield
    except (InputError, KeyboardInterrupt, SystemExit, MemoryError, ImportError):
        raise
    except BaseException as error:
        raise damaged(name, form) from error
