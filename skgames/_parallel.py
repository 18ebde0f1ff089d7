"""Independent tasks on joblib, with results that do not depend on ``n_jobs``."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import TypeVar

import numpy as np
from joblib import effective_n_jobs
from sklearn.utils import check_random_state
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from ._input import Seed
from ._threads import one_thread

Item = TypeVar("Item")
Result = TypeVar("Result")


@one_thread()
def parallel_map(
    task: Callable[[Item], Result],
    items: Iterable[Item],
    *,
    n_jobs: int | None = None,
    verbose: int = 0,
    description: str = "",
) -> list[Result]:
    """Return ``[task(item) for item in items]``, with a progress bar if verbose.

    A task must not depend on what another one did, and should return its status:
    warnings issued in a worker process do not reach the caller.
    """
    items = list(items)
    results = parallel_iterate(task, items, n_jobs=n_jobs)
    if verbose:
        return list(tqdm(results, total=len(items), desc=description))
    return list(results)


def parallel_iterate(
    task: Callable[[Item], Result], items: list[Item], *, n_jobs: int | None
) -> Iterator[Result]:
    """Yield the results of ``parallel_map`` in order, as they become ready."""
    if len(items) < 2 or effective_n_jobs(n_jobs) == 1:
        return map(task, items)
    try:
        pool = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # this joblib backend hands back whole lists only
        pool = Parallel(n_jobs=n_jobs)
    # Dask would scatter an array passed as an argument, which can cancel its task.
    calls = (partial(_on_one_thread, task, item) for item in items)
    return iter(pool(delayed(call)() for call in calls))


def spawn_seeds(random_state: Seed, n: int) -> list[int]:
    """Draw a seed for each of ``n`` tasks. The first ones do not depend on ``n``."""
    if isinstance(random_state, np.random.Generator):
        return random_state.integers(2**31 - 1, size=n).tolist()
    return check_random_state(random_state).randint(2**31 - 1, size=n).tolist()


def _on_one_thread(task: Callable[[Item], Result], item: Item) -> Result:
    """Keep each worker from claiming every core, as it would on Dask."""
    with threadpool_limits(limits=1):
        return task(item)
