"""The examples in the docstrings print what they say, in float32 as a new user runs them."""

import doctest
import importlib
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parents[2]
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "jaxopt_lab").rglob("*.py"))
    if ">>>" in path.read_text(encoding="utf-8")
]


@pytest.mark.slow
@pytest.mark.parametrize("name", MODULES)
def test_examples(name):
    with jax.enable_x64(False):
        results = doctest.testmod(importlib.import_module(name))
    assert results.attempted and not results.failed
