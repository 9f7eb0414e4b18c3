"""One worker process: it reads pickled tasks from a pipe, and writes their answers to another."""

import gc
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import IO, Any

from drocli.errors import SolverError
from drocli.parallel.threads import POOL_SIZES

Work = Callable[[Any], Any]


class Worker:
    """The parent's handle on a worker. One thread at a time may use `run`."""

    def __init__(
        self, tasks: IO[bytes], answers: IO[bytes], kill: Callable[[], None], wait: Callable[[], object]
    ) -> None:
        self._tasks, self._answers, self.kill, self._wait = tasks, answers, kill, wait

    @staticmethod
    def forked(work: Work, siblings: Sequence["Worker"]) -> "Worker":
        """A copy of this process, which has the table and every import already."""
        import multiprocessing

        (task_out, task_in), (answer_out, answer_in) = _pipe(), _pipe()

        def child() -> None:
            # A worker learns that its parent has gone when the last writer of its tasks closes.
            for pipe in (task_in, answer_out, *(each._tasks for each in siblings)):
                pipe.close()
            signal.set_wakeup_fd(-1)
            _serve(work, task_out, answer_in)

        process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
        with task_out, answer_in:
            process.start()
        return Worker(task_in, answer_out, process.kill, process.join)

    @staticmethod
    def spawned() -> "Worker":
        """A new interpreter. Call `load` before `run`.

        multiprocessing's own spawn would run the user's script again, unless it guards its main code.
        """
        environment = dict.fromkeys(POOL_SIZES, "1") | dict(os.environ)
        environment["PYTHONPATH"] = os.pathsep.join(os.path.abspath(each) for each in sys.path)
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
            # Ctrl-C is for the parent alone.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        assert process.stdin and process.stdout
        return Worker(process.stdin, process.stdout, process.kill, process.wait)

    def load(self, pickled_work: bytes) -> None:
        """Give a spawned worker its function, and wait until it is ready for tasks."""
        self._exchange(pickled_work)

    def run(self, task: Any) -> Any:
        answer, error = pickle.loads(self._exchange(pickle.dumps(task)))
        if error is not None:
            raise error
        return answer

    def _exchange(self, message: bytes) -> bytes:
        try:
            _send(self._tasks, message)
            return pickle.load(self._answers)
        except (OSError, EOFError, pickle.UnpicklingError):
            raise SolverError("a worker process died, perhaps for lack of memory.\nTry --jobs 1.") from None

    def close(self) -> None:
        self.kill()
        self._wait()
        for pipe in (self._tasks, self._answers):
            with suppress(OSError):
                pipe.close()


def _pipe() -> tuple[IO[bytes], IO[bytes]]:
    reading, writing = os.pipe()
    return open(reading, "rb"), open(writing, "wb")


def _send(pipe: IO[bytes], message: bytes) -> None:
    """Pickling the bytes marks where a message ends, whatever becomes of unpickling its content."""
    pickle.dump(message, pipe)
    pipe.flush()


def _serve(work: Work | None, tasks: IO[bytes], answers: IO[bytes]) -> None:
    """With no `work`, the first message holds it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def receive() -> None:
        try:
            while True:
                inbox.put(pickle.load(tasks))
        except (OSError, EOFError, pickle.UnpicklingError, MemoryError):
            # The parent has gone. A signal ends the worker even in the middle of a solve.
            os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=receive, daemon=True).start()
    with suppress(BrokenPipeError):
        if work is None:
            work = pickle.loads(inbox.get())
            _send(answers, b"")
        while True:
            _send(answers, _outcome(work, inbox.get()))
    threading.Event().wait()  # The parent has gone, and `receive` is about to end the process.


def _outcome(work: Work, task: bytes) -> bytes:
    """A pickled pair of the answer and the error, one of which is None."""
    try:
        return pickle.dumps((work(pickle.loads(task)), None))
    except Exception as error:
        error.add_note("In the worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
        return pickle.dumps((None, error))


if __name__ == "__main__":
    # Collecting garbage as often as Python does by default slows the imports.
    gc.set_threshold(200_000)
    # Whatever a library prints must not get among the answers.
    _answers = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    _serve(None, os.fdopen(os.dup(0), "rb"), _answers)
