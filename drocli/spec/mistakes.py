"""Collects what is wrong with a spec, so that all of it is reported at once, each with its line."""

from dataclasses import dataclass, field

from drocli.errors import InputError
from drocli.spec.expressions import ExpressionError
from drocli.spec.yaml_text import Path

MOST_SHOWN = 20


@dataclass
class Mistakes:
    """`lines` holds the line of each key in the file `name`; `options` the flag that overrode a key."""

    name: str = "the spec"
    lines: dict[Path, int] = field(default_factory=dict)
    options: dict[Path, str] = field(default_factory=dict)
    found: list[tuple[int, str]] = field(default_factory=list)

    def add(self, path: Path, message: str) -> None:
        dotted = ".".join(each for each in path if isinstance(each, str))
        line, place = 0, dotted
        for prefix in (path[:end] for end in range(len(path), 0, -1)):
            if prefix in self.options:
                place = f"{self.options[prefix]} ({dotted})"
                break
            if prefix in self.lines:
                line = self.lines[prefix]
                place = f"{self.name}, line {line}, {dotted}"
                break
        self.found.append((line, f"{place or self.name}: {message}"))

    def add_at_line(self, line: int, message: str) -> None:
        self.found.append((line, f"{self.name}, line {line}: {message}"))

    def at(self, *path: str | int) -> "_Noting":
        """For a `with` block: note an input error raised inside, and carry on after the block."""
        return _Noting(self, path)

    def check(self) -> None:
        if not self.found:
            return
        messages = [message for _, message in sorted(dict.fromkeys(self.found), key=lambda each: each[0])]
        self.found = []
        if len(messages) == 1:
            raise InputError(messages[0])
        rest = [f"and {len(messages) - MOST_SHOWN} more."] if len(messages) > MOST_SHOWN else []
        raise InputError("\n  ".join([f"there are {len(messages)} mistakes:", *messages[:MOST_SHOWN], *rest]))


@dataclass
class _Noting:
    mistakes: Mistakes
    path: Path

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> bool:
        if error is None or not isinstance(error, InputError | ExpressionError):
            return False
        self.mistakes.add(self.path, str(error).replace("\n", " "))
        return True
