from jaxopt_lab.core.unrolled import Unrolled

__all__ = ["Unrolled"]
