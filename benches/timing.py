"""Trials that take turns, so that the machine's noise falls on all of them alike."""

import statistics
import subprocess
import time
from collections import defaultdict
from collections.abc import Callable

from stand import progress
from work import Request, send, wrk

Trial = Callable[[], float]


class Rounds:
    def __init__(self, seconds: int, rounds: int) -> None:
        self.seconds, self.rounds = seconds, rounds
        self.samples: dict[str, list[float]] = defaultdict(list)

    def interleave(self, label: str, trials: dict[str, Trial], at_most: int = 1000) -> None:
        turns = list(trials.items()) * min(self.rounds, at_most)
        for turn, (name, trial) in enumerate(turns, 1):
            self.samples[name].append(trial())
            progress(label, turn, len(turns))

    def rate_of(self, address: str, work: list[Request]) -> Trial:
        for request in work[:1]:
            send(address, request)
        return lambda: wrk(address, work, self.seconds)["rate"]


def milliseconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return (time.perf_counter() - started) * 1000


def timer(address: str, request: Request) -> Trial:
    """One request's median time, over a fifth of a second."""

    def trial() -> float:
        times: list[float] = []
        while sum(times) < 200:
            times.append(milliseconds(lambda: send(address, request)))
        first = statistics.median(times)
        # For a quick request, Python's own time would hide the server's.
        return first if first > 20 else 1000 / wrk(address, [request], 1, connections=1)["rate"]

    return trial


def psql(url: str, script: str) -> list[str]:
    command = ["psql", "-XAtq", "-v", "ON_ERROR_STOP=1", url]
    return subprocess.run(command, input=script, text=True, stdout=subprocess.PIPE, check=True).stdout.splitlines()


def sql_timer(url: str, query: str, times: int, setup: str = "") -> Trial:
    """A query's median time, on one new connection."""
    script = f"{setup}\n\\timing on\n" + f"{query};\n" * times
    return lambda: statistics.median(float(line.split()[1]) for line in psql(url, script) if line.startswith("Time:"))
