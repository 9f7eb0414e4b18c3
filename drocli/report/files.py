"""Output files: checked before the work starts, then written whole or not at all."""

import os
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from drocli.errors import InputError

# Temporary files not yet renamed. An interrupt removes them.
UNFINISHED: set[Path] = set()


def discard_unfinished() -> None:
    for path in list(UNFINISHED):
        with suppress(OSError):
            path.unlink()
        UNFINISHED.discard(path)


def is_stream(path: str) -> bool:
    """Whether it is a device or a pipe. Those are written directly, with no temporary file."""
    return path in ("-", "/dev/stdout", "/dev/stderr") or (os.path.exists(path) and not os.path.isfile(path))


def _same(output: str, source: str) -> bool:
    with suppress(OSError, ValueError):
        found = os.fstat(sys.stdin.fileno()) if source == "-" else os.stat(source)
        return os.path.samestat(found, os.stat(output))
    return False


def check_outputs(outputs: Sequence[str | None], inputs: Sequence[str | None]) -> None:
    """Refuse, before any work, an output that cannot be written or would replace an input."""
    seen = set()
    for path in (each for each in outputs if each is not None):
        if not path or os.path.isdir(path) or path.endswith(os.sep):
            raise InputError(f"cannot write '{path}': it is a folder.\nGive the name of a file.")
        if is_stream(path):
            continue
        real = os.path.realpath(path)
        folder = os.path.dirname(real)
        if any(source and _same(path, source) for source in inputs):
            raise InputError(
                f"{path} is an input of this run, and would be overwritten.\nWrite to another file."
            )
        if real in seen:
            raise InputError(f"{path} is named for two outputs.\nGive each its own file.")
        if not os.path.isdir(folder):
            raise InputError(
                f"cannot write {path}: its folder does not exist.\nCreate the folder, or write elsewhere."
            )
        if not os.access(folder, os.W_OK) or (os.path.exists(real) and not os.access(real, os.W_OK)):
            raise InputError(f"cannot write {path}: permission is denied.\nWrite to another place.")
        seen.add(real)


def suffix_of(path: str, allowed: Sequence[str], what: str) -> str:
    suffix = Path(path).suffix.lower().removeprefix(".")
    if suffix not in allowed:
        raise InputError(
            f"cannot tell the kind of {what} from {path}.\nEnd its name in .{' or .'.join(allowed)}."
        )
    return suffix


def plot_kind(path: str | None) -> str:
    if path is None:
        return ""
    import logging

    # Set before matplotlib is imported, since the import itself logs remarks on its font cache.
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    return suffix_of(path, ("png", "svg", "pdf"), "plot")


@contextmanager
def writing(path: str) -> Iterator[None]:
    """Turns a failure to write into a clear error."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        name = "standard output" if path == "-" else path
        raise InputError(
            f"cannot write {name}: {error.strerror or error}.\nFree some space, or write elsewhere."
        ) from None


def write_stream(path: str, content: str | bytes) -> None:
    raw = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    with writing(path):
        if path in ("-", "/dev/stdout"):
            sys.stdout.buffer.write(raw)
            sys.stdout.buffer.flush()
        else:
            with open(path, "ab") as stream:
                stream.write(raw)


def move_into_place(temporary: Path, path: str) -> None:
    real = os.path.realpath(path)
    with suppress(OSError):
        shutil.copymode(real, temporary)
    os.replace(temporary, real)


class Outputs:
    """All the files of a run appear together, once every one of them is complete."""

    def __init__(self) -> None:
        self._files: dict[str, Path] = {}
        self._streams: list[tuple[str, str | bytes]] = []

    def __enter__(self) -> "Outputs":
        return self

    def temporary(self, path: str) -> Path:
        """A temporary file beside `path`, which replaces it when the run succeeds."""
        real = Path(os.path.realpath(path))
        self._files[path] = real.with_name(f".{real.name[:80]}.{os.urandom(4).hex()}.tmp")
        UNFINISHED.add(self._files[path])
        return self._files[path]

    def write(self, path: str | None, content: str | bytes) -> None:
        """Write a file, or with no `path` standard output. Nothing appears until the run succeeds."""
        if path is None or is_stream(path):
            self._streams.append((path or "-", content))
            return
        with writing(path), open(self.temporary(path), "xb") as file:
            file.write(content.encode(errors="backslashreplace") if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        try:
            if error is None:
                for path, temporary in self._files.items():
                    with writing(path):
                        move_into_place(temporary, path)
                for path, content in self._streams:
                    write_stream(path, content)
        finally:
            discard_unfinished()
