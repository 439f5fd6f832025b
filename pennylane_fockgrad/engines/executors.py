"""Running tasks here, or on an executor."""

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from typing import Any

from ..errors import FockgradError
from .kernels.threads import spread

Task = Callable[[], Any]

_IN_FLIGHT = 1024


def check_executor(executor: Any) -> None:
    """Refuse what cannot take tasks."""
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise FockgradError(
            f"`executor` must be a concurrent.futures.Executor or a distributed.Client, but got "
            f"{executor!r}. Pass an instance, or None to run here."
        )


def _call(task: Task) -> Any:
    return task()


def _result(future: Future[Any]) -> Any:
    while not wait([future], timeout=0.2).done:  # An endless wait can block Ctrl-C.
        if future.cancelled():
            break
    return future.result()


def run_remotely(tasks: Sequence[Task], executor: Any, done: Callable[[], None]) -> list[Any]:
    """The results in order. Whatever ends the wait also cancels the tasks that are left."""
    if hasattr(executor, "get_executor"):  # A Dask client. It reruns the tasks of a lost worker.
        executor = executor.get_executor(pure=False)
    results: list[Any] = []
    pending: deque[Future[Any]] = deque()
    try:
        while len(results) < len(tasks):
            for task in tasks[len(results) + len(pending) : len(results) + _IN_FLIGHT]:
                pending.append(executor.submit(_call, task))
            results.append(_result(pending[0]))
            pending.popleft()
            done()
    finally:
        for future in pending:
            future.cancel()
    return results


def run_locally(tasks: Sequence[Task], threads: bool, done: Callable[[], None]) -> list[Any]:
    """The results in order, with the tasks side by side if `threads`."""

    def run(task: Task) -> Any:
        result = task()
        done()
        return result

    return spread(run, tasks) if threads else list(map(run, tasks))
