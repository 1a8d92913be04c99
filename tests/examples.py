"""Every example in the README, the manual and the docstrings: `pytest tests/examples.py`."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_nl as nl

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
MODULES = [found.name for found in pkgutil.walk_packages(nl.__path__, "jaxopt_nl.")]
DOCSTRINGS = {
    test.name: test
    for name in MODULES
    for test in doctest.DocTestFinder().find(importlib.import_module(name))
    if test.examples
}


@pytest.fixture(autouse=True)
def as_users_run_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
)
def test_page(page):
    """The blocks of a page run in order, in float32 until one of them switches on x64."""
    namespace = {"__name__": "__main__"}
    jax.config.update("jax_enable_x64", False)
    try:
        for block in BLOCK.findall(page.read_text()):
            exec(compile(block, page.name, "exec", dont_inherit=True), namespace)
    finally:
        jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize("name", DOCSTRINGS)
def test_docstring(name):
    test = DOCSTRINGS[name]
    test.globs = {"__name__": "__main__", "nl": nl, "jax": jax, "jnp": jnp, "np": np}
    assert not doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(test).failed
