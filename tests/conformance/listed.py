"""The solvers that the conformance suite runs. A new solver gets the suite by being listed."""

import jaxopt_lab as jl

SOLVERS = {
    "InteriorPoint": jl.InteriorPoint(),
    "InteriorPoint-DampedBFGS": jl.InteriorPoint(hessian=jl.parts.DampedBFGS()),
    "TrustRegion": jl.TrustRegion(),
    "LBFGS": jl.LBFGS(),
}
