"""The one way in which kernels are compiled."""

import logging
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core import event
from numpy.typing import NDArray

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile `function` on first use, free of the GIL, with IEEE division, and cached on disk."""
    options = {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the install folder nor the user's cache folder is writable
        return numba.njit(**options)(function)


class _FirstCompilation(event.Listener):
    """Explains the wait, once. numba sends the event for a real compilation, and not for a load from its cache."""

    has_spoken = False

    def on_start(self, started: event.Event) -> None:
        if not self.has_spoken and started.data["dispatcher"].py_func.__module__.startswith("pp_ext."):
            self.has_spoken = True
            # Logging shows a warning by default, which suits a person who waits, but not a script's log.
            is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
            message = "compiling numerical kernels, which can take a minute; later runs load them from a cache"
            logging.getLogger("pp_ext").log(logging.WARNING if is_watched else logging.INFO, message)

    def on_end(self, _: event.Event) -> None:
        pass


event.register("numba:compile", _FirstCompilation())
