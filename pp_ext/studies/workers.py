"""Work over many cases: in chunks, on threads or on any executor, with a progress bar."""

import os
import pickle
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeVar

from tqdm.auto import tqdm

from pp_ext.errors import InvalidArgument

Answer = TypeVar("Answer")
_CHUNKS_PER_EXECUTOR = 64  # each carries a copy of the model


@dataclass(frozen=True)
class Workers:
    """The `n_jobs`, `executor` and `progress` of a public call."""

    n_jobs: int = 1
    executor: Executor | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.n_jobs, Integral) or (self.n_jobs < 1 and self.n_jobs != -1):
            raise InvalidArgument(f"n_jobs must be a positive integer, or -1 for every core, and not {self.n_jobs!r}")
        if self.executor is not None and not isinstance(self.executor, Executor):
            raise InvalidArgument(
                "executor must be a concurrent.futures.Executor; for Dask, pass client.get_executor()"
            )

    def map_chunks(
        self, work: Callable[[Any], Answer], cases: Any, chunk_size: int, unit: str
    ) -> Iterator[tuple[slice, Answer]]:
        """Yield `(part, work(cases[part]))` in order, for slices of about `chunk_size` cases.

        `work` must be picklable, and its answer for a case must not depend on the chunk. A chunk should take well
        under a second, because an interrupt waits for it.
        """
        if self.executor is not None:
            chunk_size = max(chunk_size, -(-len(cases) // _CHUNKS_PER_EXECUTOR))
        parts = [slice(first, min(first + chunk_size, len(cases))) for first in range(0, len(cases), chunk_size)]
        with ExitStack() as stack:
            bar = stack.enter_context(tqdm(total=len(cases), unit=unit, leave=False)) if self.progress else None
            for part, answer in zip(parts, self._answers(work, cases, parts, stack), strict=True):
                if bar is not None:
                    bar.update(part.stop - part.start)
                yield part, answer

    def map(self, work: Callable[[Any], Answer], cases: list[Any], chunk_size: int, unit: str) -> list[Answer]:
        """`work(case)` for each case, in order."""
        return [answer for _, answers in self.map_chunks(_Each(work), cases, chunk_size, unit) for answer in answers]

    def _answers(
        self, work: Callable[[Any], Answer], cases: Any, parts: list[slice], stack: ExitStack
    ) -> Iterator[Answer]:
        threads = os.cpu_count() or 1 if self.n_jobs == -1 else self.n_jobs
        if self.executor is None and (threads == 1 or len(parts) < 2):
            yield from (work(cases[part]) for part in parts)
            return
        executor = self.executor or stack.enter_context(ThreadPoolExecutor(threads))
        ahead = 2 * threads if self.executor is None else _CHUNKS_PER_EXECUTOR  # bounds the answers held at once
        pending: deque[Future[Answer]] = deque()
        stack.callback(lambda: [future.cancel() for future in pending])
        # Packed once, and as plain bytes: Dask would deliver read-only arrays, for which numba compiles anew.
        packed = None if isinstance(executor, ThreadPoolExecutor) else pickle.dumps(work, protocol=4)
        for part in parts:
            if packed is None:
                pending.append(executor.submit(work, cases[part]))
            else:
                pending.append(executor.submit(_unpack_and_run, packed, pickle.dumps(cases[part], protocol=4)))
            if len(pending) > ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def _unpack_and_run(work: bytes, cases: bytes) -> Any:
    return pickle.loads(work)(pickle.loads(cases))


@dataclass(frozen=True)
class _Each:
    work: Callable[[Any], Any]

    def __call__(self, cases: list[Any]) -> list[Any]:
        return [self.work(case) for case in cases]
