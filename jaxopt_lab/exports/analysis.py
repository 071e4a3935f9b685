from jaxopt_lab.api.check_optimality import check_optimality
from jaxopt_lab.core.unrolled import Unrolled

__all__ = ["Unrolled", "check_optimality"]
