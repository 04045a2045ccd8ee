import os

import pytest

import hhstream


def pytest_configure(config):
    """Keep compiled kernels between test runs, and out of the user's own cache."""
    if hasattr(config, "cache"):
        os.environ.setdefault("HHSTREAM_CACHE", str(config.cache.mkdir("hhstream")))


@pytest.fixture(params=["cpu"])
def backend(request):
    """The value of run.backend. A test that asks for it runs on each back end."""
    return request.param


@pytest.fixture
def simulate(backend):
    """simulate(network, duration, record=..., **run settings) -> Result, on each back end."""

    def run(network, duration, record=None, **settings):
        run = {"duration": duration, "backend": backend, **settings}
        return hhstream.run({"network": network, "run": run, "record": record})

    return run
