"""The journal: what it records, what it survives and what it refuses."""

import json
import sys

import jax
import numpy as np
import pytest

import jaxopt_lab as jl


def third(x):
    if x < 0:
        raise ArithmeticError("diverged")
    return x / 3 if x else np.inf


def other(x):
    return x


POINTS = np.array([-1.0, 0.0, 0.1, 2.0])


def run_all(path, **options):
    model = jl.external(third, journal=path, **options)
    np.testing.assert_array_equal(jax.vmap(model)(POINTS), [np.nan, np.inf, 0.1 / 3, 2 / 3])
    return model


@pytest.fixture
def path(tmp_path):
    assert run_all(tmp_path / "journal").runs == 4
    return tmp_path / "journal"


def test_format(path):
    header, failed, infinite, plain, _ = map(json.loads, path.read_text().splitlines())
    assert (header["format"], header["version"]) == ("jaxopt-lab journal", 1)
    assert (header["study"], header["results"]) == ("third", {"value": []})
    assert failed["failure"] == "ArithmeticError: diverged" and "Traceback" in failed["log"]
    assert infinite["numbers"] == ["inf"]
    assert (plain["kind"], plain["inputs"], plain["numbers"]) == ("value", {"x": 0.1}, [0.1 / 3])


def test_repeats_nothing_but_failures_on_request(path):
    before = path.read_bytes()
    resumed = run_all(path)
    assert resumed.runs == 0 and len(resumed.failures) == 1
    assert run_all(path, retry_failed=True).runs == 1
    assert path.read_bytes().startswith(before)


@pytest.mark.parametrize(("cut", "lost"), [(1, 0), (2, 1), (30, 1)])
def test_torn_last_line(path, cut, lost):
    path.write_bytes(path.read_bytes()[:-cut])
    assert run_all(path).runs == lost
    assert run_all(path).runs == 0


def test_torn_header(path):
    path.write_bytes(path.read_bytes()[:40])
    assert run_all(path).runs == 4
    assert run_all(path).runs == 0


def test_saved_by_a_windows_editor(path):
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-8-sig"))
    assert run_all(path).runs == 0


def test_another_study_is_refused_by_name(path):
    with pytest.raises(ValueError, match="study 'third', not to 'other'"):
        jl.external(other, journal=path)
    with pytest.raises(ValueError, match="other results"):
        jl.external(third, 2, journal=path)
    assert jl.external(other, journal=path, study="third")(2.0) == 2 / 3


def test_changed_template_is_refused_by_name(tmp_path):
    program = lambda text: jl.interop.Program([sys.executable], templates={"deck.in": text})
    jl.external(program("load {{x}}"), journal=tmp_path / "journal")
    with pytest.raises(ValueError, match=r"differs in: deck\.in"):
        jl.external(program("load -{{x}}"), journal=tmp_path / "journal")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"version": 1', '"version": 2', "format version 2"),
        ('{"format"', "x,y\n", "is not a journal"),
        ('["inf"]', "[1, 2]", "Line 3"),
    ],
)
def test_foreign_content_is_refused_and_left_alone(path, old, new, cause):
    path.write_text(text := path.read_text().replace(old, new))
    with pytest.raises(ValueError, match=cause):
        jl.external(third, journal=path)
    assert path.read_text() == text
