"""`python -m benchmarks [name ...]` runs every `bench_<name>.py`, or those named, and prints their tables."""

import logging
import sys
import warnings
from importlib import import_module
from pathlib import Path

logging.disable(logging.WARNING)  # the peers are talkative
warnings.simplefilter("ignore")
names = sys.argv[1:] or sorted(path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*.py"))
for name in names:
    for table in import_module(f"benchmarks.bench_{name}").run():
        print(table, end="\n\n", flush=True)
