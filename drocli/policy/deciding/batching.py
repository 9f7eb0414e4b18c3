"""What a batch offers its reports, with or without a forecast."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Protocol

from drocli.errors import DrotrimmError, InputError, shown
from drocli.model import Floats
from drocli.names import fold
from drocli.results import BatchRow
from drocli.tables import Table

MOST_WARNINGS = 5


class Batch(Protocol):
    @property
    def columns(self) -> Sequence[str]: ...

    @property
    def decisions(self) -> Sequence[str]: ...

    @property
    def unreliable(self) -> bool: ...

    @property
    def fingerprint(self) -> str:
        """Of all that a row's answer depends on, besides its own cells."""

    def parts(self, skip: int = 0) -> Iterator[list[BatchRow]]:
        """The rows in input order. Parts that end within the first `skip` rows come back unsolved."""


def refuse_clashes(contexts: Table, decisions: Sequence[str]) -> None:
    own = {"status", "certificate", "excess", "message", *(fold(f"decision.{name}") for name in decisions)}
    for name in contexts.names:
        if fold(name) in own:
            raise InputError(
                f"{contexts.name} has a column {shown(name)}, which the output adds itself.\nRename it."
            )


def batch_rows(
    batch: Batch, cells: Iterable[Sequence[str]], numbers: Floats | None, errors: dict[int, DrotrimmError]
) -> list[BatchRow]:
    """`numbers` has each row's decisions, certificate and excess. Without it, the rows were skipped."""
    contexts = [dict(zip(batch.columns, line, strict=True)) for line in cells]
    if numbers is None:
        return [BatchRow(context, "skipped", None, None, None, "") for context in contexts]
    return [
        BatchRow(context, errors[row].status, None, None, None, str(errors[row]).replace("\n", " "))
        if row in errors
        else BatchRow(context, "optimal", dict(zip(batch.decisions, x, strict=True)), certificate, excess, "")
        for row, (context, (*x, certificate, excess)) in enumerate(
            zip(contexts, numbers.tolist(), strict=True)
        )
    ]
