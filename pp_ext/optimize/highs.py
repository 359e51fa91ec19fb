"""Long solves in HiGHS that Ctrl-C can stop."""

import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import highspy


def run_interruptibly(highs: highspy.Highs) -> None:
    """On a thread of its own, since HiGHS would swallow a KeyboardInterrupt that is raised in a callback."""
    abandoned = threading.Event()

    def run() -> None:
        highs.run()
        # This thread's workers must end before it does. Older releases do that under the second name.
        getattr(highs, "resetThreadScheduler", highs.resetGlobalScheduler)(False)

    def poll(event: Any) -> None:
        event.interrupt(abandoned.is_set())

    callbacks = (highs.cbMipInterrupt, highs.cbSimplexInterrupt, highs.cbIpmInterrupt)
    for callback in callbacks:
        callback.subscribe(poll)
    with ThreadPoolExecutor(1) as executor:
        try:
            executor.submit(run).result()
        finally:
            abandoned.set()
    for callback in callbacks:
        callback.unsubscribe(poll)
