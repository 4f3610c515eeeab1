"""One function over many tasks: in this process, in several, or on a Dask cluster."""

from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import closing
from functools import partial
from numbers import Integral
from typing import Any, Protocol, TypeVar

from fho.errors import InputError, SolveError
from fho.observers.estimator import Progress

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

AHEAD = 32  # tasks handed out per worker: enough that a slow one idles nobody, few enough to bound the memory
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
DIED = "the process that worked on it died, perhaps for lack of memory"


class Workers(Protocol):
    @property
    def size(self) -> int: ...

    def submit(self, call: Callable[[], Any]) -> Any:
        """Start a call, and return a ticket for it."""

    def collect(self, ticket: Any) -> Any:
        """The call's outcome or exception. Raises BrokenExecutor if it kills the process that runs it."""

    def close(self) -> None: ...


def run_all(
    work: Callable[[Task], Outcome],
    tasks: Sequence[Task],
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
    lost: Callable[[Task], Outcome] | None = None,
) -> list[Outcome]:
    """The outcomes, in the order of the tasks. The first exception in that order is raised, and ends the work.

    Tasks and outcomes must pickle. A task that kills its worker has the outcome `lost(task)`, or raises SolveError.
    """
    check_workers(jobs, scheduler)
    if scheduler is None and min(jobs, len(tasks)) <= 1:
        stream = (work(task) for task in tasks)
    else:
        stream = _shared(work, tasks, _start(min(jobs, len(tasks)), scheduler), lost)
    outcomes = []
    with closing(stream):
        for outcome in stream:
            outcomes.append(outcome)
            if progress:
                progress(len(outcomes) / len(tasks))
    return outcomes


def check_workers(jobs: int, scheduler: str | None) -> None:
    if not isinstance(jobs, Integral) or jobs < 1:
        raise InputError(f"jobs must be a whole number from 1 on, not {jobs!r}.")
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler.strip()):
        raise InputError(f"scheduler must be an address such as tcp://HOST:8786, not {scheduler!r}.")


def _start(jobs: int, scheduler: str | None) -> Workers:
    if scheduler is None:
        return Processes(jobs)
    try:
        from fho.workflows.cluster import Cluster
    except ImportError:
        raise InputError(
            'a scheduler needs Dask, which is not installed. Run pip install "dask[distributed]", or use --jobs.'
        ) from None
    return Cluster(scheduler)


def _shared(
    work: Callable[[Task], Outcome], tasks: Sequence[Task], workers: Workers, lost: Callable[[Task], Outcome] | None
) -> Generator[Outcome, None, None]:
    tickets: deque[Any] = deque()
    with closing(workers):
        for k, task in enumerate(tasks):
            tickets.extend(workers.submit(partial(work, x)) for x in tasks[k + len(tickets) : k + AHEAD * workers.size])
            try:
                yield workers.collect(tickets.popleft())
            except BrokenExecutor:
                if lost is None:
                    raise SolveError(f"run {k + 1} of {len(tasks)} was lost: {DIED}") from None
                yield lost(task)


class Processes:
    """Loky's workers, unlike those of `multiprocessing`, neither fork a threaded parent nor rerun its script."""

    def __init__(self, jobs: int) -> None:
        from loky import ProcessPoolExecutor, cpu_count

        self.size = min(int(jobs), max(cpu_count(), 2))
        self._new_pool = partial(ProcessPoolExecutor, self.size, env=ONE_THREAD)
        self._pool = self._new_pool()
        self._calls: dict[int, Callable[[], Any]] = {}
        self._futures: dict[int, Any] = {}
        self._tickets, self._waiting = 0, False

    def submit(self, call: Callable[[], Any]) -> int:
        self._tickets += 1
        self._calls[self._tickets] = call
        self._hand_out(self._tickets)
        return self._tickets

    def collect(self, ticket: int) -> Any:
        self._waiting = True
        outcome = self._outcome(ticket)
        self._waiting = False
        return outcome

    def close(self) -> None:
        """Idle workers leave by themselves. Killed, they would leak the lock that Pyomo makes, with a warning."""
        self._pool.shutdown(kill_workers=self._waiting or bool(self._futures))

    def _outcome(self, ticket: int) -> Any:
        call, future = self._calls.pop(ticket), self._futures.pop(ticket)
        if future is not None and not isinstance(future.exception(), BrokenExecutor):
            return future.result()
        # One death breaks the whole pool. Running this call alone shows whether it was the cause.
        self._restart()
        alone = self._pool.submit(call)
        if isinstance(alone.exception(), BrokenExecutor):
            self._restart()
        for other, future in self._futures.items():
            if future is None or not future.done() or future.exception():
                self._hand_out(other)
        return alone.result()

    def _hand_out(self, ticket: int) -> None:
        try:
            self._futures[ticket] = self._pool.submit(self._calls[ticket])
        except BrokenExecutor:
            self._futures[ticket] = None

    def _restart(self) -> None:
        self.close()
        self._pool = self._new_pool()
