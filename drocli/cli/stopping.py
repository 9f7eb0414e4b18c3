"""Ctrl-C and `--time-limit`. A thread acts on them, since the main one may be deep inside a solver."""

import os
import signal
import socket
import threading
import time

from drocli.cli.console import say

STARTED = time.monotonic()
# What to add to the last words, such as how to resume.
ADVICE: list[str] = []


def _stop(code: int, message: str) -> None:
    from drocli.report.files import discard_unfinished

    try:
        discard_unfinished()
        say("Error", "\n".join([message, *ADVICE]))
    finally:
        # Workers see their parent go, and follow.
        os._exit(code)


def stop_on_signals() -> None:
    heard, told = socket.socketpair()
    told.setblocking(False)
    signal.set_wakeup_fd(told.detach())
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: None)

    def listen() -> None:
        while (number := heard.recv(1)[0]) not in (signal.SIGINT, signal.SIGTERM):
            pass
        _stop(128 + number, "interrupted.")

    threading.Thread(target=listen, daemon=True).start()


def stop_after(seconds: float) -> None:
    message = (
        f"the time limit of {seconds:g} s ran out.\nRaise --time-limit, or give a budget to skip tuning."
    )
    timer = threading.Timer(min(max(0.0, STARTED + seconds - time.monotonic()), 1e9), _stop, (4, message))
    timer.daemon = True
    timer.start()
