"""Time and memory on one core, reported beside their targets."""

import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from threadpoolctl import threadpool_limits


def cpu_seconds(task: Callable[[], Any], repeat: int = 3) -> tuple[float, Any]:
    """Return the median CPU time of ``task()`` on one thread, and its last result."""
    times = []
    with threadpool_limits(limits=1):
        for _ in range(repeat):
            start = time.process_time()
            result = task()
            times.append(time.process_time() - start)
    return statistics.median(times), result


def in_fresh_process(task: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Return ``task(*arguments)`` and the peak megabytes of a process that ran it.

    The peak includes the interpreter, the imports and the data.
    """
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, mp_context=context) as pool:
        return pool.submit(_with_peak, task, *arguments).result()


def report(
    label: str,
    value: float,
    unit: str,
    *,
    under: float | None = None,
    over: float | None = None,
) -> None:
    """Print a measurement, and whether it meets its target if it has one."""
    verdict = ""
    if under is not None:
        verdict = f"target under {under:g}: {'met' if value < under else 'MISSED'}"
    if over is not None:
        verdict = f"target over {over:g}: {'met' if value > over else 'MISSED'}"
    print(f"{label:<62} {value:>10.4g} {unit:<6} {verdict}".rstrip(), flush=True)


def _with_peak(task: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    result = task(*arguments)
    if sys.platform == "linux":  # there, getrusage carries over the parent's peak
        with open("/proc/self/status") as status:
            peak = next(line for line in status if line.startswith("VmHWM"))
        return result, int(peak.split()[1]) * 1024 / 1e6
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
