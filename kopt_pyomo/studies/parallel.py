"""Run the points of a study in this process, in local processes, or on any executor."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from concurrent.futures import Executor, Future, ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

from tqdm import tqdm

from ..errors import InputError, KoptError, check_count
from .workers import Workers

Item = TypeVar("Item")
Value = TypeVar("Value")


@dataclass(frozen=True)
class Attempt(Generic[Value]):
    """One point's value, or why it has none. Errors are text, since not all can be pickled."""

    value: Value | None = None
    error: str | None = None
    #: Whether the error was an `InputError`.
    refused: bool = False


def attempt(function: Callable[[Item], Value], item: Item) -> Attempt[Value]:
    try:
        return Attempt(function(item))
    except (Exception, SystemExit) as error:
        return _failure(error)


def map_points(
    function: Callable[[Item], Value],
    items: Iterable[Item],
    *,
    executor: Executor | None = None,
    jobs: int = 1,
    progress: bool = False,
    on_end: Callable[[Item, Attempt[Value]], None] = lambda point, outcome: None,
) -> list[Attempt[Value]]:
    """Call `function` on each item, in order. A point that fails is recorded, and the rest go on.

    executor: any `concurrent.futures` executor, such as a Dask client's `get_executor()`. It is
        left running.
    jobs: without an executor, the number of local processes; 1 stays in this one.
    progress: show a bar on standard error once the study has run for two seconds.
    on_end: called in this thread with each item and its attempt, as soon as that ends.
    """
    points, task = list(items), partial(attempt, function)
    if check_count("jobs", jobs) > 1 and executor is not None:
        raise InputError("give jobs or an executor, not both")
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, got {type(executor).__name__}; "
            "for a Dask client, pass client.get_executor()"
        )
    with tqdm(total=len(points), disable=not progress, delay=2, leave=False) as bar:

        def ended(point: Item, outcome: Attempt[Value]) -> None:
            on_end(point, outcome)
            bar.update()

        if executor is not None:
            return _gather(executor, task, points, ended)
        if jobs > 1:
            # The processes are ended first, which frees the threads that wait on them.
            with ThreadPoolExecutor(jobs) as threads, Workers() as workers:
                return _gather(threads, partial(workers.call, task), points, ended)
        attempts = []
        for point in points:
            attempts.append(task(point))
            ended(point, attempts[-1])
        return attempts


def _gather(
    executor: Executor,
    task: Callable[[Item], Attempt[Value]],
    points: list[Item],
    ended: Callable[[Item, Attempt[Value]], None],
) -> list[Attempt[Value]]:
    futures: dict[Future[Attempt[Value]], Item] = {}
    try:
        for point in points:
            futures[executor.submit(task, point)] = point
        for future in as_completed(futures):
            ended(futures[future], _collected(future))
    except BaseException:
        for future in futures:
            future.cancel()
        raise
    return [_collected(future) for future in futures]


def _collected(future: Future[Attempt[Value]]) -> Attempt[Value]:
    try:
        return future.result()
    except Exception as error:
        return _failure(error)


def _failure(error: BaseException) -> Attempt[Any]:
    text = str(error) if isinstance(error, KoptError) else f"{type(error).__name__}: {error}"
    return Attempt(error=text, refused=isinstance(error, InputError))
