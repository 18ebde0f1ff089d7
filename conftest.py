"""Tests that need Ipopt, TeX or the data folder skip without them, except in CI."""

import os
import shutil
from importlib.util import find_spec
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from threadpoolctl import threadpool_limits

# pytest would run a module twice if collecting its doctests first imported its package.
import skgames.comparators
import skgames.plotting  # noqa: F401
from skgames.datasets import _download

plt.switch_backend("Agg")
threadpool_limits(limits=1)  # `pytest -n auto` already has a process on every core


def pytest_runtest_setup(item):
    if item.get_closest_marker("ipopt") and find_spec("cyipopt") is None:
        _skip("needs Ipopt: install the 'ipopt' extra")
    if item.get_closest_marker("tex") and shutil.which("pdflatex") is None:
        _skip("needs pdflatex, with the booktabs package")
    folder = os.environ.get("SKGAMES_DATA")
    if item.get_closest_marker("real_data") and not (folder and Path(folder).is_dir()):
        _skip("needs the real data: set SKGAMES_DATA to the folder that holds them")


def _skip(reason):
    if os.environ.get("SKGAMES_NO_SKIPS"):
        pytest.fail(f"{reason} (SKGAMES_NO_SKIPS is set)", pytrace=False)
    pytest.skip(reason)


@pytest.fixture(autouse=True, scope="session")
def _loopback_downloads_only():
    def guarded(url, receive=_download._receive):
        if not url.startswith("http://127.0.0.1:"):
            _skip(f"needs the real data: put {url} in the folder SKGAMES_DATA")
        return receive(url)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_download, "_receive", guarded)
        yield


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")
