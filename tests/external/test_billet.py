"""A study of a separate program, killed midway and resumed."""

import json
import os
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from examples import billet, billet_model

pytestmark = pytest.mark.slow


def recorded(folder):
    path = folder / "journal.jsonl"
    whole_lines = path.read_text().split("\n")[1:-1] if path.exists() else []
    return [tuple(json.loads(line)["inputs"]["x"]) for line in whole_lines]


def started(folder):
    """How often the program was given each input, by the folders of its runs."""
    texts = (path.read_text() for path in folder.glob("runs/*/billet.in"))
    return Counter(tuple(map(float, text.split()[4::2])) for text in texts)


def kill_midway(folder, runs):
    study = subprocess.Popen(
        [sys.executable, "-m", "examples.billet", folder],
        cwd=Path(billet.__file__).parents[1],
        env=os.environ | {"JAX_ENABLE_X64": "1"},
    )
    try:
        while len(recorded(folder)) < runs and study.poll() is None:
            time.sleep(0.02)
        assert study.poll() is None, "the study ended before it could be killed"
    finally:
        study.kill()
        study.wait()


def test_killed_study_resumes_to_the_same_answer_and_repeats_no_run(tmp_path):
    whole, model = billet.main(tmp_path / "whole")
    surfaces, miss = billet_model.simulate(zip([100, 60, 60], np.asarray(whole.x), strict=True))
    assert whole.success and abs(whole.fun - miss) < 1e-6
    assert abs(max(surfaces) - billet.HOTTEST) < 1e-3
    inputs = started(tmp_path / "whole")
    assert set(inputs.values()) == {1} and len(inputs) == model.runs
    assert np.min(list(inputs)) >= 0 and np.max(list(inputs)) <= 1.5

    folder = tmp_path / "killed"
    kill_midway(folder, model.runs // 3)
    finished = recorded(folder)
    resumed, rest = billet.main(folder)
    assert np.array_equal(resumed.x, whole.x) and resumed.fun == whole.fun
    assert 0 < rest.runs == model.runs - len(finished)
    counts = started(folder)
    assert all(counts[point] == 1 for point in finished)
