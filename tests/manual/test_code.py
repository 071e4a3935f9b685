"""The code in the README and the manual runs."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest

ROOT = Path(__file__).parents[2]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def run(page):
    namespace = {"__name__": "manual"}
    for number, code in enumerate(blocks(page), 1):
        exec(compile(code, f"{page.name}, block {number}", "exec"), namespace)
    return namespace


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")


@pytest.mark.parametrize(
    "page", [p for p in sorted((ROOT / "docs").glob("*.md")) if blocks(p)], ids=lambda p: p.stem
)
def test_page_runs(page):
    run(page)
    jax.clear_caches()


def test_readme_in_float32_with_nothing_configured():
    with jax.enable_x64(False):
        made = run(ROOT / "README.md")
    solution, radii = made["solution"], np.asarray(made["radii"])
    assert solution.success and solution.x.dtype == np.float32
    np.testing.assert_allclose(solution.x, [0.786415, 0.617698], atol=1e-3)
    assert made["many"].success.all()
    np.testing.assert_allclose(np.linalg.norm(made["many"].x, axis=1), radii, atol=1e-3)
    np.testing.assert_allclose(made["slope"], -2 * 0.121497, atol=2e-3)
