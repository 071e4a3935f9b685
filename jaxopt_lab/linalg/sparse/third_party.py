"""asdex, imported so that it loads on every supported JAX."""

from jax._src import core  # noqa: TID251 (asdex itself cannot load without this module)
from jax.extend.core import ClosedJaxpr

# asdex 0.5.2 looks for this public class in a private module, from which JAX 0.12.1 has removed it.
vars(core).setdefault("ClosedJaxpr", ClosedJaxpr)

import asdex  # noqa: E402

__all__ = ["asdex"]
