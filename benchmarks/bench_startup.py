"""How long a new user waits: whole processes, measured in imports of pandapower."""

import json
import os
import subprocess
import sys
import tempfile
import time

from benchmarks.harness import Table, agreement, duration, significant

_PUBLISHED_COST = 41117.7
_REPEATS = 5


def run() -> list[Table]:
    with tempfile.TemporaryDirectory() as folder:

        def timed(*arguments: str) -> tuple[float, subprocess.CompletedProcess[str]]:
            environment, start = os.environ | {"NUMBA_CACHE_DIR": os.path.join(folder, "cache")}, time.perf_counter()
            command = [sys.executable, *arguments]
            done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=True)
            return time.perf_counter() - start, done

        demo = ("-m", "pp_ext", "demo", "--json")
        cold_s, cold = timed(*demo)
        # In turns, so that a change in the machine's load meets all alike.
        commands = (("-c", "import pandapower"), demo, ("-m", "pp_ext", "--help"))
        imports, demos, helps = zip(*([timed(*each) for each in commands] for _ in range(_REPEATS)), strict=True)

    if "compiling" not in cold.stderr or any("compiling" in done.stderr for _, done in demos):
        raise AssertionError("the first run must compile, and no later one")
    first, later = (json.loads(done.stdout) for done in (cold, demos[0][1]))
    import_s, warm_s, help_s = (min(seconds for seconds, _ in runs) for runs in (imports, demos, helps))
    table = Table(
        f"Start-up, where `import pandapower` takes {duration(import_s)}",
        ["Work", "Time", "Imports of pandapower", "Target", "Answers"],
    )
    published = agreement(abs(first["plain_cost"] - _PUBLISHED_COST), 0.05, "$/h") + " of the published cost"
    repeated = agreement(abs(first["cost"] - later["cost"]), 1e-6, "$/h") + " to the first run; nothing compiled"
    for work, seconds, below, answers in (
        ("`pp-ext demo`, first run, with compilation", cold_s, 20, published),
        ("`pp-ext demo`, later runs", warm_s, 3, repeated),
        ("`pp-ext --help`", help_s, None, ""),
    ):
        target = "" if below is None else f"under {below}" + ("" if seconds < below * import_s else ", missed")
        table.add(work, duration(seconds), significant(seconds / import_s), target, answers)
    return [table]
