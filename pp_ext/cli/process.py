"""One run of the command: its exit code, and an end without a traceback whatever happens."""

import atexit
import gc
import json
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NoReturn

from pp_ext.cli.console import reported_warnings, say
from pp_ext.cli.parser import UsageError, build_parser
from pp_ext.compatibility import require_supported_pandapower

ANSWER, NO_ANSWER, BAD_INPUT = 0, 1, 2
INTERRUPTED, PIPE_CLOSED = 130, 141  # as a shell reports these signals


def main(argv: Sequence[str] | None = None) -> int:
    """Run `pp-ext` with these arguments, by default those of the process, and return its exit code."""
    if argv is None:
        _prepare_process()
    try:
        code = _run(list(sys.argv[1:] if argv is None else argv))
        print(end="", flush=True)
    except KeyboardInterrupt:
        say("interrupted")
        return INTERRUPTED
    except OSError as error:
        # Python flushes stdout once more as it exits, and would report the same failure.
        with suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            return PIPE_CLOSED
        say(f"error: the answer cannot be printed: {error.strerror}")
        return BAD_INPUT
    return code


def _prepare_process() -> None:
    # The imports make a million objects that live to the end, and the collector would search them again and again.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _stop_at_once)


def _stop_at_once(*_: Any) -> NoReturn:
    """An exception would not do: inside an import or the compiler it is swallowed, or printed with a traceback."""
    with suppress(OSError):
        os.write(2, b"\npp-ext: interrupted\n")
    os._exit(INTERRUPTED)


def _run(argv: list[str]) -> int:
    try:
        arguments = build_parser().parse_args(argv)
    except SystemExit:  # --help or --version has been printed
        return ANSWER
    except UsageError as error:
        return _refuse(str(error), "--json" in argv)

    warnings: list[str] = []
    try:
        with reported_warnings(warnings):
            require_supported_pandapower()
            from pp_ext.cli.study import answer

            is_answer, text = answer(arguments, warnings)
    except BrokenPipeError:
        raise
    except Exception as error:
        if arguments.traceback:
            raise
        return _refuse(_cause(error), arguments.json)
    print(text)
    return ANSWER if is_answer else NO_ANSWER


def _cause(error: Exception) -> str:
    if isinstance(error, ImportError) or type(error).__module__ == "pp_ext.errors":
        return str(error)
    return f"unexpected {type(error).__name__}: {error} (--traceback shows where)"


def _refuse(cause: str, as_json: bool) -> int:
    say(f"error: {cause}")
    if as_json:
        print(json.dumps({"status": "bad_input", "message": cause}))
    return BAD_INPUT
