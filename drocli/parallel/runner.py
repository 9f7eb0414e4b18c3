"""How a job is run, as opposed to what it computes: workers, the engine, and who hears of progress."""

from collections.abc import Callable
from dataclasses import dataclass, field


def _ignore(*_: object) -> None:
    """The Python API prints nothing."""


@dataclass
class Runner:
    """`tell` gets a kind (Note or Warning) and a message; `progress` a title, steps done and their total."""

    jobs: int | None = None
    cluster: str | None = None
    engine: str = "auto"
    solver: str | None = None
    tell: Callable[[str, str], None] = _ignore
    progress: Callable[[str, int, int | None], None] = _ignore
    warnings: list[str] = field(default_factory=list)

    def note(self, message: str) -> None:
        self.tell("Note", message)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            self.tell("Warning", message)

    @property
    def pyomo_solver(self) -> str | None:
        """The solver for the paper's own model, or None for the default engine."""
        return self.solver or ("highs" if self.engine == "pyomo" else None)
