"""Every rewrite of a traced program, in the order in which they are applied.

A rewrite that only saves time has a switch: `JAXOPT_LAB_<SWITCH>=0` in the environment turns it
off. So does a JAX that is newer than those that it was tested on.
"""

import enum
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxopt_lab.xla import (
    custom_rules,
    faults,
    full_precision,
    fusion,
    masking,
    platforms,
    refill,
    revectorise,
    simplify,
    unroll,
)


class Stage(enum.Enum):
    #: A function that has been traced, as a closed jaxpr, before it enters the cache of programs.
    TRACE = enum.auto()
    #: The same, if a solver is to call it.
    FUNCTION = enum.auto()
    #: One lane of a solve, when it has been traced.
    SOLVE = enum.auto()
    #: The same when it is lowered. Its rewrites are also told whether that is for a CPU.
    PLATFORM = enum.auto()
    #: Then, for an accelerator.
    ACCELERATOR = enum.auto()
    #: And if it is to be vectorised there. Its rewrites are also told which inputs are mapped.
    LANES = enum.auto()
    #: Or for a CPU, after they have been laid out.
    CPU = enum.auto()


class Rewrite(NamedTuple):
    """`apply` maps a jaxpr to one that computes the same. `versions` are JAX's, both included."""

    stage: Stage
    apply: Callable[..., Any]
    switch: str | None = None
    versions: tuple[tuple[int, int], tuple[int, int]] = ((0, 10), (0, 12))

    @property
    def is_on(self) -> bool:
        if self.switch is None:
            return True
        is_tested = self.versions[0] <= jax.version.__version_info__[:2] <= self.versions[1]
        return is_tested and os.environ.get(f"JAXOPT_LAB_{self.switch}") != "0"


REWRITES = (
    Rewrite(Stage.TRACE, custom_rules.with_traced_rules),
    Rewrite(Stage.FUNCTION, full_precision.with_full_precision),
    Rewrite(Stage.FUNCTION, revectorise.revectorised, "PACK"),
    Rewrite(Stage.SOLVE, simplify.simplified, "SIMPLIFY"),
    Rewrite(Stage.SOLVE, faults.without_empty_slices),
    Rewrite(Stage.PLATFORM, platforms.specialised),
    Rewrite(Stage.ACCELERATOR, simplify.simplified, "SIMPLIFY"),
    Rewrite(Stage.ACCELERATOR, unroll.unrolled, "UNROLL"),
    Rewrite(Stage.LANES, masking.masked, "MASK"),
    Rewrite(Stage.LANES, refill.refilled, "REFILL"),
    Rewrite(Stage.CPU, fusion.in_kernels, "FUSE"),
)


def apply(stage: Stage, jaxpr: Any, *context: Any, optimise: bool = True) -> Any:
    """`jaxpr` after the rewrites of this stage; unless `optimise`, only the required ones."""
    for rewrite in REWRITES:
        if rewrite.stage is stage and rewrite.is_on and (optimise or rewrite.switch is None):
            jaxpr = rewrite.apply(jaxpr, *context)
    return jaxpr


def settings() -> tuple[bool, ...]:
    """What decides the rewrites, for the key of a cache."""
    return (platforms.is_emulated(), *(rewrite.is_on for rewrite in REWRITES))
