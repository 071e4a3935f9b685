import optax
from conformance.listed import SOLVERS

import jaxopt_lab as jl


def pytest_generate_tests(metafunc):
    if "solver" in metafunc.fixturenames:
        asked = metafunc.config.getoption("--solver") or []
        chosen = {text: eval(text, {"jl": jl, "optax": optax}) for text in asked} or SOLVERS
        # Module scope groups the cases by solver, so that they share its compiled code.
        metafunc.parametrize("solver", chosen.values(), ids=chosen, scope="module")
