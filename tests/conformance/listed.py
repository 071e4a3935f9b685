"""The solvers that the conformance suite runs. A new solver gets the suite by being listed."""

import jaxopt_lab as jl

SOLVERS = {
    "InteriorPoint": jl.InteriorPoint(),
    "InteriorPoint-DampedBFGS": jl.InteriorPoint(hessian=jl.parts.DampedBFGS()),
    "SQP": jl.SQP(),
    "AugmentedLagrangian": jl.AugmentedLagrangian(),
    "TrustRegion": jl.TrustRegion(),
    "LBFGS": jl.LBFGS(),
    "LevenbergMarquardt": jl.LevenbergMarquardt(),
    "GaussNewton": jl.GaussNewton(),
}
