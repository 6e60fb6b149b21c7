"""Trials in a process of their own, so that a solver that aborts or overruns takes only that process down."""

import io
import os
import pickle
import queue
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from typing import Any

import cloudpickle
import cvxpy as cp
import psutil

from proxform.modeling.comparing.trial import Trial, fair_attempt
from proxform.operators.distributed import RowBlocks

MEMORY_SHARE = 0.8  # of the memory that was free at the start, beyond which a solver is stopped
GRACE = 3.0  # seconds, and half the limit again, before a solver that ignores its time limit is stopped
POLL = 0.05  # seconds between two looks at the process


class Isolated:
    """Runs trials of one problem. One that cannot be sent to another process is tried in this one."""

    def __init__(self, problem: cp.Problem, memory_limit: float | None = None) -> None:
        self.problem, self.warmed = problem, set[str]()
        self.memory_limit = memory_limit or MEMORY_SHARE * psutil.virtual_memory().available
        self.process: subprocess.Popen[bytes] | None = None

    def attempt(self, solver: Any, options: dict[str, Any], time_limit: float | None) -> Trial:
        try:
            job = _pickled((self.problem.objective, self.problem.constraints, solver, options))
        except Exception:
            return fair_attempt(self.problem, solver, options, self.warmed)
        process = self.process or self._start()
        assert process.stdin is not None
        with suppress(OSError):  # a process that has died is reported below
            pickle.dump(job, process.stdin)
            process.stdin.flush()
        answer = self._wait(process, None)
        if answer == "unreadable":
            return fair_attempt(self.problem, solver, options, self.warmed)
        return self._wait(process, time_limit) if answer == "started" else answer

    def _start(self) -> "subprocess.Popen[bytes]":
        self.errors, self.answers = tempfile.TemporaryFile(), queue.Queue[Any]()  # noqa: SIM115
        command = [sys.executable, "-c", "from proxform.modeling.comparing.isolation import serve; serve()"]
        environment = {**os.environ, "PYTHONPATH": os.pathsep.join(path or os.getcwd() for path in sys.path)}
        pipe = subprocess.PIPE
        self.process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=self.errors, env=environment)
        threading.Thread(target=_listen, args=(self.process.stdout, self.answers), daemon=True).start()
        return self.process

    def _wait(self, process: "subprocess.Popen[bytes]", time_limit: float | None) -> Any:
        started, failure = time.perf_counter(), None
        while failure is None:
            try:
                if (answer := self.answers.get(timeout=POLL)) is not None:
                    return answer
                code = process.wait()
                self.errors.seek(0)
                lines = self.errors.read().decode(errors="replace").strip().splitlines()
                last = next(
                    (line for line in reversed(lines) if not line.startswith("note:")), f"exit code {code}"
                )
                failure = Trial("failed", f"its process died: {last}")
            except queue.Empty:
                with suppress(psutil.Error):
                    if sum(member.memory_info().rss for member in _family(process)) > self.memory_limit:
                        failure = Trial(
                            "failed", f"it needs more than {self.memory_limit / 1e9:.1f} GB of memory"
                        )
                if time_limit is not None and time.perf_counter() - started > 1.5 * time_limit + GRACE:
                    failure = Trial("timeout", f"it overran the limit of {time_limit:g} s and was stopped")
        self.close()
        return failure

    def close(self) -> None:
        if self.process is not None:
            with suppress(psutil.Error):
                for child in _family(self.process)[1:]:
                    child.kill()
            self.process.kill()
            self.process.wait()
            with suppress(OSError):
                self.process.stdin.close()  # type: ignore[union-attr]
            self.errors.close()
            self.process = None


def _family(process: "subprocess.Popen[bytes]") -> list[psutil.Process]:
    """In a virtual environment on Windows, the process only launches the interpreter as its child."""
    parent = psutil.Process(process.pid)
    return [parent, *parent.children(recursive=True)]


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, RowBlocks):
            raise pickle.PicklingError("the blocks of a Dask array belong to this process's client")
        return super().reducer_override(value)


def _pickled(job: Any) -> bytes:
    buffer = io.BytesIO()
    _Pickler(buffer).dump(job)
    return buffer.getvalue()


def _listen(stream: Any, answers: "queue.Queue[Any]") -> None:
    with stream, suppress(EOFError, pickle.UnpicklingError):
        while True:
            answers.put(pickle.load(stream))
    answers.put(None)


def serve() -> None:
    """The other process. Whatever a solver prints goes to standard error, and leaves the answers alone."""
    channel, warmed = os.fdopen(os.dup(1), "wb"), set[str]()
    os.dup2(2, 1)

    def send(answer: Any) -> None:
        pickle.dump(answer, channel)
        channel.flush()

    with suppress(EOFError):
        while job := pickle.load(sys.stdin.buffer):
            try:
                objective, constraints, solver, options = pickle.loads(job)
            except Exception:
                send("unreadable")
                continue
            problem = cp.Problem(objective, constraints)
            send("started")
            send(fair_attempt(problem, solver, options, warmed))
