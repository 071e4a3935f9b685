"""CasADi's solvers with the same tolerance and no output."""

TOL = 1e-8
_SILENT_QP = {"print_header": False, "print_iter": False, "print_info": False}
_PLUGINS = {
    "IPOPT": (
        "ipopt",
        {"ipopt": {"print_level": 0, "sb": "yes", "tol": TOL, "bound_relax_factor": 0.0}},
    ),
    "Fatrop": ("fatrop", {"fatrop": {"print_level": 0, "tol": TOL}}),
    "CasADi SQP": (
        "sqpmethod",
        {
            "qpsol": "qrqp",
            "qpsol_options": _SILENT_QP | {"error_on_fail": False},
            "convexify_strategy": "regularize",
            "print_header": False,
            "print_iteration": False,
            "print_status": False,
            "tol_pr": TOL,
            "tol_du": TOL,
        },
    ),
}
NAMES = list(_PLUGINS)


def nlp_solver(name, nlp, **more):
    import casadi

    plugin, options = _PLUGINS[name]
    return casadi.nlpsol("solver", plugin, nlp, options | more | {"print_time": False})
