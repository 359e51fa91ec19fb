"""What only a process of its own can show."""

import os
import signal
import subprocess
import sys

import pytest

COMMAND = [sys.executable, "-m", "pp_ext"]
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs signals")


def test_help_imports_no_numerical_package():
    done = subprocess.run([sys.executable, "-X", "importtime", *COMMAND[1:], "--help"], capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "pp-ext demo" in done.stdout
    assert "pp_ext.cli" in imported and not imported & {"pandapower", "pandas", "numpy", "numba"}


@posix_only
def test_closed_pipe_is_quiet():
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run([*COMMAND, "convert", "two_bus", "--json"], stdout=writing, stderr=subprocess.PIPE, text=True)
    os.close(writing)
    assert done.returncode == 141
    assert len(done.stderr.splitlines()) == 1 and "required: TARGET" in done.stderr


@posix_only
def test_interrupt_during_the_imports(tmp_path):
    with subprocess.Popen(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "demo"],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job inherits it as ignored
    ) as process:
        next(line for line in process.stderr if "numpy" in line)
        process.send_signal(signal.SIGINT)
        rest = process.stderr.read()
    assert process.returncode == 130 and not list(tmp_path.iterdir())
    assert rest.endswith("pp-ext: interrupted\n") and "Traceback" not in rest
