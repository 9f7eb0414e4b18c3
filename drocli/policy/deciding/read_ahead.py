"""A stream of contexts, read to its end first, so that tuning does not depend on their order."""

import hashlib
import heapq
import pickle
import weakref
from collections.abc import Iterable, Iterator
from contextlib import suppress
from tempfile import SpooledTemporaryFile, gettempdir

import numpy as np

from drocli.data import ContextRows
from drocli.errors import InputError
from drocli.model import Contexts

MOST_BYTES_IN_MEMORY = 4_000_000
MOST_INTERVALS = 1024

# A part of the table: each row's cells as text, and what they mean.
ReadPart = tuple[list[tuple[str, ...]], ContextRows | None]


class ReadAhead:
    """`series` are the groups that the contexts name. The parts wait in a temporary file."""

    def __init__(self, parts: Iterable[ReadPart]) -> None:
        self._file = SpooledTemporaryFile(MOST_BYTES_IN_MEMORY)  # noqa: SIM115
        self._close = weakref.finalize(self, _discard, self._file)
        self.series: set[int] = set()
        self._count = self._features = 0
        self._intervals: list[bytes] = []
        self._labels: dict[int, int] = {}
        for cells, rows in parts:
            assert rows is not None
            self.series |= set(rows.series.tolist()) - {-1}
            self._collect(rows.contexts.take(rows.series >= 0))
            self._store((cells, rows))

    def _store(self, part: ReadPart) -> None:
        try:
            pickle.dump(part, self._file)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"cannot keep the contexts in {gettempdir()} while tuning: {error.strerror or error}.\n"
                "Free some space, set TMPDIR, or give a budget, such as --excess 0.05."
            ) from None
        self._count += 1

    def _collect(self, contexts: Contexts) -> None:
        """Of too many distinct intervals, those with the least hashes are a sample that no order affects."""
        contexts = contexts.take(~contexts.points)
        wide = contexts.low < contexts.high
        ends = [np.where(wide, each, 0.0) + 0.0 for each in (contexts.low, contexts.high)]
        lines = np.hstack([*ends, *(each & wide[:, j, None] for j, each in contexts.allowed.items())])
        self._labels = {j: each.shape[1] for j, each in contexts.allowed.items()}
        self._features = wide.shape[1]
        distinct = {*self._intervals, *(line.tobytes() for line in lines)}
        if len(distinct) > len(self._intervals):
            self._intervals = heapq.nsmallest(MOST_INTERVALS, distinct, lambda x: hashlib.sha256(x).digest())

    @property
    def intervals(self) -> Contexts | None:
        """The contexts' distinct intervals and sets of categories, sorted. Single values are blanked."""
        if not self._intervals:
            return None
        lines = np.unique([np.frombuffer(each) for each in self._intervals], axis=0)
        widths = [self._features, self._features, *self._labels.values()]
        low, high, *allowed = np.hsplit(lines, np.cumsum(widths)[:-1])
        return Contexts(low, high, {j: each > 0 for j, each in zip(self._labels, allowed, strict=True)})

    def __iter__(self) -> Iterator[ReadPart]:
        self._file.seek(0)
        for _ in range(self._count):
            yield pickle.load(self._file)
        self._close()


def _discard(file: "SpooledTemporaryFile[bytes]") -> None:
    # On a full disk, closing tries the failed write again.
    with suppress(OSError):
        file.close()
