"""Standard error: notes, warnings, errors, and progress on a terminal."""

import sys
import time
from typing import Any

from drocli.report.text import inert

QUIET_START = 0.5


def say(kind: str, message: str) -> None:
    if sys.stderr is not None:
        clear = "\r\x1b[K" if sys.stderr.isatty() else ""
        print(f"{clear}{kind}: {inert(message)}", file=sys.stderr, flush=True)


class ProgressLine:
    """Appears only once a stage has run for a moment. A total of 0 ends the stage."""

    def __init__(self) -> None:
        self._bar: Any = None
        self._due = time.monotonic() + QUIET_START

    def __call__(self, title: str, done: int, total: int | None) -> None:
        if total == 0:
            if self._bar:
                self._bar.stop()
            self._bar = None
        elif time.monotonic() >= self._due:
            self._due = time.monotonic() + 0.1
            self._bar = self._bar or self._start(title, total)
            self._bar.update(self._bar.task_ids[0], completed=done, refresh=True)

    @staticmethod
    def _start(title: str, total: int | None) -> Any:
        from rich.console import Console
        from rich.progress import Progress

        # A refresh thread would keep workers from being forked. The cursor stays visible, because Ctrl-C
        # ends the process with no chance to restore it.
        console = Console(stderr=True)
        bar = Progress(
            console=console, auto_refresh=False, transient=True, redirect_stdout=False, redirect_stderr=False
        )
        bar.add_task(title, total=total)
        bar.start()
        console.show_cursor(True)
        return bar
