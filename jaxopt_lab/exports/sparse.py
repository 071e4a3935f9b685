"""Top-level names for large sparse problems."""

from jaxopt_lab.linalg.sparse import Sparsity

__all__ = ["Sparsity"]
