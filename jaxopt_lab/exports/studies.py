from jaxopt_lab import interop
from jaxopt_lab.interop.external import external

__all__ = ["external", "interop"]
