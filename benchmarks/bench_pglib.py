"""Every PGLib case up to 13,659 buses, typical, api and sad, against its published baseline."""

import time
from itertools import groupby

import numpy as np

import pp_ext as px
from benchmarks.harness import Table, duration
from tests import pglib

GROUPS = (("lp", 0, 300), ("auto", 0, 3375), ("auto", 3376, 13659))


def attempt(case, method):
    """The relative difference from the baseline, NaN for a failure; the time; and the method that answered."""
    net = px.read_matpower(case.path)
    start = time.perf_counter()
    try:
        opf = px.runopp(net, method=method)
    except px.Error:
        return np.nan, time.perf_counter() - start, ""
    return opf.cost / case.baseline - 1, time.perf_counter() - start, opf.method


def run():
    summary = Table("PGLib", ["Method", "Buses", "Within 0.01 % of the baseline", "Answered by the LP loop", "Others"])
    details = Table(
        "PGLib by case, with `auto`: difference from the baseline, and time", ["Case", "typical", "api", "sad"]
    )
    attempt(pglib.cases(3)[0], "auto")  # loads the kernels
    sizes, times = [], []
    for method, fewest, most in GROUPS:
        found = {case: attempt(case, method) for case in pglib.cases(most) if case.buses >= fewest}
        missed = [f"{case.name} ({error:+.2%})" for case, (error, *_) in found.items() if not abs(error) <= 1e-4]
        by_lp = sum(used == "lp" for *_, used in found.values())
        summary.add(
            f"`{method}`",
            f"{fewest:,} to {most:,}",
            f"{len(found) - len(missed)} of {len(found)}",
            by_lp,
            ", ".join(missed),
        )
        if method == "auto":
            ordered = sorted(found, key=lambda case: (case.buses, case.name))
            for name, variants in groupby(ordered, lambda case: case.name.partition("__")[0]):
                details.add(name, *(f"{found[case][0]:+.3%}, {duration(found[case][1])}" for case in variants))
            sizes += [case.buses for case in found]
            times += [seconds for _, seconds, _ in found.values()]

    growth, large = Table("Time by size, with `auto`", ["Buses", "Cases", "Median", "Longest"]), np.array(sizes) >= 500
    for fewest, most in ((3, 100), (101, 1000), (1001, 3375), (3376, 7000), (7001, 13659)):
        chosen = [seconds for size, seconds in zip(sizes, times, strict=True) if fewest <= size <= most]
        growth.add(f"{fewest:,} to {most:,}", len(chosen), duration(np.median(chosen)), duration(max(chosen)))
    power = np.polyfit(np.log(sizes)[large], np.log(times)[large], 1)[0]
    growth.add("from 500, fitted", large.sum(), f"buses to the power {power:.2f}", "")
    return [summary, growth, details]
