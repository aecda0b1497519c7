"""A verdict on one draw, from a process of its own that may crash or hang."""

import multiprocessing
import os
import time
import traceback
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Any

import numpy as np

from .model import Case

VERDICTS = ("right", "WRONG", "not converged", "refused", "traceback")
# A run heeds its limit only between steps, and a new worker first imports Firedrake.
GRACE_SECONDS = 30


@dataclass(frozen=True)
class Outcome:
    """`ratio` is the error over the tolerance, and `remark` one line. CPU time includes that of the compiler."""

    verdict: str
    ratio: float | None = None
    remark: str = ""
    details: str = ""
    seconds: float = 0.0
    cpu_seconds: float = 0.0


def judge(case: Case, **limits: Any) -> Outcome:
    """Solve a draw in this process, and compare the result with the reference."""
    import mlsc_firedrake as mlsc

    from .posing import pose

    start = time.perf_counter()
    cpu_start = sum(os.times()[:4])
    ratio = None
    try:
        problem = pose(case)
        result = problem.solve(case.answer.tolerance, **limits)
        value = problem.without_units(result.value)
        ratio = float(np.max(np.abs(value - case.answer.value) / case.answer.tolerance))
        verdict = ("right" if ratio <= 1 else "WRONG") if result.converged else "not converged"
        remark = "" if result.converged else str(result.stop_reason)
        if "the goal is infinite" in remark:  # no draw's is
            verdict = "WRONG"
        details = f"{result}\nwithout units: {value.tolist()}"
    except Exception as error:
        verdict = "refused" if isinstance(error, mlsc.InputError | mlsc.SampleError) else "traceback"
        remark = f"{type(error).__name__}: {error}".splitlines()[0]
        details = traceback.format_exc()
    return Outcome(verdict, ratio, remark, details, time.perf_counter() - start, sum(os.times()[:4]) - cpu_start)


def serve(connection: Connection, seconds: float) -> None:
    import logging

    logging.getLogger("mlsc_firedrake").setLevel(logging.ERROR)  # no line of progress
    while True:
        try:
            case = connection.recv()
        except EOFError:
            return
        connection.send(judge(case, max_seconds=seconds))


class Worker:
    """A process that judges draws one after another, and is replaced if it dies or overruns."""

    def __init__(self, seconds: float, grace: float = GRACE_SECONDS) -> None:
        self.seconds = seconds
        self.grace = grace
        self.process: Any = None

    def start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.connection, theirs = context.Pipe()
        self.process = context.Process(target=serve, args=(theirs, self.seconds), daemon=True)
        self.process.start()
        theirs.close()

    def stop(self) -> None:
        if self.process is not None:
            self.connection.close()  # an idle worker ends on this
            self.process.join(timeout=3)
            self.process.kill()
            self.process.join()
            self.process = None

    def judge(self, case: Case) -> Outcome:
        if self.process is None:
            self.start()
        start = time.perf_counter()
        try:
            self.connection.send(case)
            if self.connection.poll(self.seconds + self.grace):
                return self.connection.recv()
            verdict = "not converged"
            remark = "killed, long after its limit"
        except (EOFError, ConnectionError):
            self.process.join()
            verdict = "traceback"
            remark = f"the process died with status {self.process.exitcode}"
        self.stop()
        return Outcome(verdict, remark=remark, seconds=time.perf_counter() - start)
