"""The one way in which an answer gets its derivative: the implicit function theorem.

An answer satisfies some equations `F(x, θ) = 0`, so its tangent solves `K dx = -dF`. Each kind of
problem has its own `Conditions`, which state `F` and invert `K` roughly; `linear` does the rest.
The rule is a JVP that is linear in its tangents, so JAX transposes it for reverse mode, and it is
built from differentiable pieces, so it nests to any order.
"""

import abc
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core.problem import Multipliers, Problem
from jaxopt_lab.sensitivity.gates import Change, has_answer, zero_unless


class Point(NamedTuple):
    """The parts of a solution that have derivatives."""

    x: Array
    fun: Array
    multipliers: Multipliers

    def moved(self, dx: Array) -> "Point":
        """The tangent in which only `x` changes."""
        return jax.tree.map(jnp.zeros_like, self)._replace(x=dx)


@dataclass(frozen=True)
class Conditions(abc.ABC):
    """The equations that hold at the answers of one kind of problem."""

    @abc.abstractmethod
    def tangent(self, change: Change, point: Point, status: Array, operand: Any) -> Point:
        """How `point` follows a change of its problem."""


def attach(
    conditions: Conditions, problem: Problem, point: Point, status: Array, operand: Any = None
) -> Point:
    """`point`, with the derivative of an answer. That is zero if `status` says there is none."""
    rule = functools.partial(_attach_jvp, conditions)
    return with_rule(lambda *inputs: inputs[1], rule)(problem, point, status, operand)


def with_rule(fun: Callable[..., Any], rule: Callable[..., Any]) -> Callable[..., Any]:
    """`fun` with a JVP rule that survives the differentiation of an enclosing `scan`.

    Before version 0.12, JAX inlines a `custom_jvp` there, so that second derivatives miss the rule
    without a word. What it inlines here is the same rule in a checkpoint, which it leaves alone.
    """
    inner = jax.custom_jvp(fun)
    outer = jax.custom_jvp(lambda *inputs: jax.checkpoint(inner, prevent_cse=False)(*inputs))
    for each in (inner, outer):
        each.defjvp(rule, symbolic_zeros=True)
    return outer


def _attach_jvp(conditions: Conditions, primals: Any, tangents: Any) -> tuple[Point, Point]:
    problem, _, status, operand = primals
    # Through this call the rule itself has a derivative.
    point, ok = attach(conditions, *primals), has_answer(status)
    tangent = conditions.tangent(Change(problem, tangents[0], ok), point, status, operand)
    return point, jax.tree.map(lambda t: zero_unless(ok, t), tangent)
