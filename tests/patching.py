"""A `monkeypatch` for tests that patch the library itself."""

import pytest

from jaxopt_nl.api import cache


@pytest.fixture
def monkeypatch(monkeypatch):
    """Equal traces share a compiled solve, so none may outlive or predate a patch."""
    cache.clear()
    yield monkeypatch
    cache.clear()
