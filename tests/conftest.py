import os
import signal
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, Phase, settings

# Shrinking and explaining a failure would repeat a search hundreds of times.
settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=25,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("quick")

# The tests run in parallel processes, and small tensors gain nothing from threads.
os.environ.setdefault("OMP_NUM_THREADS", "1")
torch.set_num_threads(1)

# A checkout of auto_LiRPA takes the place of PyPI's release, in child processes too.
if checkout := os.environ.get("KAN_PWA_AUTO_LIRPA"):
    sys.path.insert(0, checkout)
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [checkout, os.environ.get("PYTHONPATH")]))


def pytest_sessionstart(session):
    """Compile once, before any worker starts, so that no test depends on whether the kernels were ready."""
    from kan_pwa_plugin.clock import NEVER
    from kan_pwa_plugin.kernels.compilation import kernels

    assert kernels(NEVER, wait=True) is not None, "Numba cannot run here"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the tests whose names begin with a line of slow.txt."""
    slow = tuple(Path(__file__).with_name("slow.txt").read_text().splitlines())
    for item in items:
        if item.nodeid.removeprefix("tests/").startswith(slow):
            item.add_marker(pytest.mark.slow)


@pytest.fixture
def torch_only():
    """The torch code, which GPUs run and on which the kernels are modelled."""
    from kan_pwa_plugin.settings import SETTINGS

    with SETTINGS.changed(kernels=False):
        yield


@pytest.fixture(autouse=True)
def seeded():
    """A test draws the same weights whichever worker runs it, and after whichever other test."""
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def interruptible():
    """A background job ignores SIGINT. With a handler here, a child process also starts with the default action."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def pytest_make_parametrize_id(val, argname):
    """Keep a file's content out of a test's name. Parallel workers must agree on names, and archives hold the time."""
    return argname if isinstance(val, bytes) else None
