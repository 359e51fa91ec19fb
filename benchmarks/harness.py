"""Timing, memory and tables, shared by the benchmarks."""

import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Table:
    title: str
    header: list[str]
    rows: list[list[Any]] = field(default_factory=list)

    def add(self, *cells: Any) -> None:
        self.rows.append(list(cells))

    def __str__(self) -> str:
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        return f"### {self.title}\n\n" + "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


class Comparison(Table):
    """A row per piece of work: our time, the peer's, their ratio, and how far the answers differ."""

    def __init__(self, title: str) -> None:
        super().__init__(title, ["Work", "pp_ext", "Peer", "Peer's time", "Ratio", "Target", "Answers"])

    def compare(self, work: str, ours: float, peer: str, theirs: float, at_least: float | None, answers: str) -> None:
        """`at_least` is the target for the peer's time over ours."""
        target = ""
        if at_least is not None:
            target = f"{significant(at_least)}x" + ("" if theirs / ours >= at_least else ", missed")
        self.add(work, duration(ours), peer, duration(theirs), f"{significant(theirs / ours)}x", target, answers)


def significant(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def duration(seconds: float) -> str:
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{significant(seconds * scale)} {unit}"


def best_time(work: Callable[[], Any], repeats: int = 5, budget_s: float = 6.0) -> tuple[float, Any]:
    """The shortest of several runs, and the answer. There are at least two, since the first loads caches."""
    times: list[float] = []
    while len(times) < 2 or (len(times) <= repeats and sum(times) < budget_s):
        start = time.perf_counter()
        answer = work()
        times.append(time.perf_counter() - start)
    return min(times), answer


def agreement(difference: float, tolerance: float, unit: str) -> str:
    """Words for a difference between two answers. A benchmark whose answers disagree fails."""
    if not difference <= tolerance:
        raise AssertionError(f"the answers differ by {difference:g} {unit}, and may by {tolerance:g}")
    return f"within {difference:.1g} {unit}" if difference else "equal"


def peak_memory_mb(code: str) -> float:
    """The peak resident memory of a fresh process that runs `code`, imports included. Linux only."""
    report = "\nprint(next(line.split()[1] for line in open('/proc/self/status') if line.startswith('VmHWM')))"
    output = subprocess.run([sys.executable, "-c", code + report], capture_output=True, text=True, check=True).stdout
    return int(output.split()[-1]) / 1024
