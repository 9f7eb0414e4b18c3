"""The running process: messages and progress on standard error, and how it ends.

A thread watches for Ctrl-C and `--time-limit`, since the main thread may be deep inside a solver.
"""

import os
import select
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, NoReturn

from drocli.parallel import PAUSES_FOR_FORK
from drocli.report.files import discard_unfinished
from drocli.report.text import inert

# Progress appears only after this long.
PROGRESS_DELAY_SECONDS = 0.5
STARTED = time.monotonic()
# Lines to add to the message when the run is cut short, such as how to resume.
ADVICE: list[str] = []
SIGNALS = (signal.SIGINT, signal.SIGTERM)


def say(kind: str, message: str) -> None:
    if sys.stderr is not None:
        clear = "\r\x1b[K" if sys.stderr.isatty() else ""
        print(f"{clear}{kind}: {inert(message)}", file=sys.stderr, flush=True)


class ProgressLine:
    """A progress bar. A total of 0 ends the stage."""

    def __init__(self) -> None:
        self._bar: Any = None
        self._due = time.monotonic() + PROGRESS_DELAY_SECONDS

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


def exit_now(code: int) -> NoReturn:
    """End the process without shutting the interpreter down. Workers see their pipes close, and follow.

    `sys.exit` will not do. From the watching thread it would end only that thread, and after a finished
    run the shutdown can take longer than the solve. Callers flush or discard their files first.
    """
    os._exit(code)


def stop_on_signals() -> None:
    # After `exit_now`, multiprocessing's helper process frees Pyomo's lock. It need not warn of that.
    filters = [os.environ.get("PYTHONWARNINGS"), "ignore:resource_tracker"]
    os.environ["PYTHONWARNINGS"] = ",".join(filter(None, filters))
    signal.set_wakeup_fd(_watcher().wake.fileno())
    for number in SIGNALS:
        signal.signal(number, lambda *_: None)


def stop_after(seconds: float) -> None:
    with _watcher().paused():
        _watcher().time_limit = seconds


class _Watcher:
    """Reads signal numbers from a socket, until the time limit. A zero byte ends its thread."""

    def __init__(self) -> None:
        self.time_limit = float("inf")
        self._heard, self.wake = socket.socketpair()
        self.wake.setblocking(False)
        # Pyomo redirects standard error while it solves, so the message needs a descriptor of its own.
        self._stderr = None
        with suppress(OSError, AttributeError, ValueError):
            self._stderr = os.dup(sys.stderr.fileno())
        self._start()
        PAUSES_FOR_FORK.append(self.paused)

    def _start(self) -> None:
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Stop the thread so that the process can fork. A signal sent meanwhile waits in the socket."""
        self.wake.send(b"\0")
        self._thread.join()
        try:
            yield
        finally:
            self._start()

    def _watch(self) -> None:
        while (left := STARTED + self.time_limit - time.monotonic()) > 0:
            if select.select([self._heard], [], [], min(left, 86_400))[0]:
                number = self._heard.recv(1)[0]
                if number == 0:
                    return
                if number in SIGNALS:
                    self._stop(128 + number, "interrupted.")
        self._stop(
            4,
            f"the time limit of {self.time_limit:g} s ran out.\n"
            "Raise --time-limit, or give a budget to skip tuning.",
        )

    def _stop(self, code: int, message: str) -> NoReturn:
        try:
            discard_unfinished()
            if self._stderr is not None:
                clear_line = "\r\x1b[K" if os.isatty(self._stderr) else ""
                text = inert("\n".join([message, *ADVICE]))
                os.write(self._stderr, f"{clear_line}Error: {text}\n".encode(errors="backslashreplace"))
        finally:
            exit_now(code)


_watcher = cache(_Watcher)
