"""One BLAS thread for our linear algebra.

The matrices here are small or come in small blocks, so waking more threads costs more
than it saves. Work is spread over cores by ``n_jobs`` instead.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded to be found)
from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)  # finding the libraries takes milliseconds
_limited = threading.Lock()


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS to one thread, as a context or a decorator.

    The limit belongs to the process, so only the first caller, in whichever Python
    thread, sets it and restores the user's setting.
    """
    if not _limited.acquire(blocking=False):
        yield
        return
    try:
        with _controller().limit(limits=1, user_api="blas"):
            yield
    finally:
        _limited.release()
