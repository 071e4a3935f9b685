import optax
import pytest
from conformance.listed import SLOW, SOLVERS

import jaxopt_lab as jl


def marks(name):
    return [pytest.mark.xdist_group(name), *[pytest.mark.slow] * (name in SLOW)]


def pytest_generate_tests(metafunc):
    if "solver" in metafunc.fixturenames:
        asked = metafunc.config.getoption("--solver") or []
        chosen = {text: eval(text, {"jl": jl, "optax": optax}) for text in asked} or SOLVERS
        # Module scope groups the cases by solver, so that they share its compiled code.
        cases = [
            pytest.param(solver, id=name, marks=marks(name)) for name, solver in chosen.items()
        ]
        metafunc.parametrize("solver", cases, scope="module")
