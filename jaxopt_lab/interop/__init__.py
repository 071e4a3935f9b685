"""Functions and programs that are not written in JAX. See `jl.external`."""

from jaxopt_lab.interop.output import Numbers
from jaxopt_lab.interop.program import Program

__all__ = ["Numbers", "Program"]
