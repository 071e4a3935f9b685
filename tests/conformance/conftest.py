import optax
import pytest
from conformance.listed import SOLVERS

import jaxopt_lab as jl


def pytest_generate_tests(metafunc):
    if "solver" in metafunc.fixturenames:
        asked = metafunc.config.getoption("--solver") or []
        chosen = {text: eval(text, {"jl": jl, "optax": optax}) for text in asked} or SOLVERS
        # Module scope groups the cases by solver, so that they share its compiled code.
        cases = [
            pytest.param(solver, id=name, marks=pytest.mark.xdist_group(name))
            for name, solver in chosen.items()
        ]
        metafunc.parametrize("solver", cases, scope="module")
