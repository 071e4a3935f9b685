"""The natural sizes of the variables, the objective and the rows, found without derivatives."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core.problem import Problem
from jaxopt_lab.core.variable_scales import variable_scales
from jaxopt_lab.linalg.vectors import scatter_pattern
from jaxopt_lab.xla import loops

#: How many evaluations `Sizes.measured` takes. A row can miss one direction, but hardly three.
PROBES = 3
# Far enough to feel the curvature of a function that is stationary.
_REACH = 0.1


def lengths(problem: Problem, x: Array) -> Array:
    """The variable scales of steps and secants. They decide no success, so one is typical."""
    return variable_scales(problem, x, 1.0)


class Sizes(NamedTuple):
    """How much the objective and each row change over a large move."""

    objective: Array
    rows: Array

    @classmethod
    def ones(cls, problem: Problem) -> "Sizes":
        return cls(jnp.ones((), problem.dtype), jnp.ones(problem.n_rows, problem.dtype))

    def measured(self, problem: Problem, x: Array, fun: Array, constraints: Array) -> "Sizes":
        """The sizes from secants inside the box. A function that stays level keeps its size."""
        here = jnp.append(constraints, fun)
        spread = jnp.sqrt(jnp.maximum(jnp.sum(problem.lower < problem.upper), 1).astype(x.dtype))
        reach = _REACH / spread

        def probe(k: Array, largest: Array) -> Array:
            move = reach * lengths(problem, x) * scatter_pattern(x, k)
            inside = (problem.lower <= x + move) & (x + move <= problem.upper)
            point = problem.clip(jnp.where(inside, x + move, x - move))
            change = jnp.abs(jnp.append(problem.constraints(point), problem.value(point)) - here)
            return jnp.where(jnp.isfinite(change), jnp.maximum(largest, change), largest)

        slopes = loops.fori_loop(0, PROBES, probe, jnp.zeros_like(here)) / reach
        # The objective is taken per variable, so that a long sum does not outweigh its rows.
        return Sizes(
            jnp.where(slopes[-1] > 0, slopes[-1] / spread, self.objective),
            jnp.where(slopes[:-1] > 0, slopes[:-1], self.rows),
        )
