"""Heat a steel billet evenly for forging, with a separate program as the model.

The power of three heating stages is chosen so that the whole cross-section ends near 1473 K while
the surface never passes 1500 K. Run `python -m examples.billet FOLDER`, stop it at any time, and
run it again: the journal in FOLDER supplies every run that had finished.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import jaxopt_lab as jl
from jaxopt_lab.interop import Numbers, Program

HOTTEST = 1500.0
INPUT = """\
# seconds  MW/m2
100 {{x[0]}}
 60 {{x[1]}}
 60 {{x[2]}}
"""


def main(folder=None):
    folder = Path(folder or tempfile.mkdtemp(prefix="billet-"))
    program = Program(
        [sys.executable, "-S", Path(__file__).with_name("billet_model.py"), "billet.in"],
        outputs={
            "miss": Numbers("rms miss", file="billet.out"),
            "surface": Numbers("surface temperature", shape=3, file="billet.out"),
        },
        templates={"billet.in": INPUT},
        timeout=60,
        folder=folder / "runs",
        keep="all",
    )
    model = jl.external(program, journal=folder / "journal.jsonl")
    solution = jl.minimize(
        lambda power: model(power)["miss"],
        [0.8, 0.6, 0.4],
        ineq=lambda power: HOTTEST - model(power)["surface"],
        lower=0.0,
        upper=1.5,
    )
    print(solution)
    print("Surface after each stage (K):", np.round(model(solution.x)["surface"], 1))
    print(f"{model.runs} new runs, {len(model.failures)} failed. The journal is in {folder}.")
    return solution, model


if __name__ == "__main__":
    main(*sys.argv[1:])
