"""What goes to stderr: errors, warnings and notices, a line each."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


def say(message: object) -> None:
    """Text from a file may hold line ends and terminal codes, so only printable letters pass."""
    line = "".join(letter if letter.isprintable() else " " for letter in str(message))
    if sys.stderr is not None:
        print("pp-ext:", *line.split(), file=sys.stderr, flush=True)


def is_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.name.startswith("pp_ext"):
            say(record.getMessage())


@contextmanager
def reported_warnings(said: list[str]) -> Iterator[None]:
    """Say each distinct warning once, and keep it in `said`. Of the logs, only our own are shown."""

    def show(message: Warning | str, *_: object) -> None:
        if str(message) not in said:
            said.append(str(message))
            say(f"warning: {message}")

    ours, handler = logging.getLogger("pp_ext"), _Notices()
    level = ours.level
    ours.setLevel(logging.INFO)
    logging.root.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the deprecations and overflows of libraries say nothing about the net
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = show  # type: ignore[assignment]
            yield
    finally:
        logging.root.removeHandler(handler)
        ours.setLevel(level)
