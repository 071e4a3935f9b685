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
    return keeping_rules(functools.partial(_attach, conditions))(problem, point, status, operand)


def keeping_rules(fun: Callable[..., Any]) -> Callable[..., Any]:
    """`fun`, whose `custom_jvp` rules survive the differentiation of an enclosing `scan`.

    Before version 0.12, JAX drops them there, so that second derivatives miss the rule without a
    word. It leaves the inside of a checkpoint alone, and this one recomputes nothing.
    """
    policy = jax.checkpoint_policies.everything_saveable
    return jax.checkpoint(fun, prevent_cse=False, policy=policy)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(
    conditions: Conditions, problem: Problem, point: Point, status: Array, operand: Any
) -> Point:
    return point


def _attach_jvp(conditions: Conditions, primals: Any, tangents: Any) -> tuple[Point, Point]:
    problem, _, status, operand = primals
    # Through this call the rule itself has a derivative.
    point, ok = attach(conditions, *primals), has_answer(status)
    tangent = conditions.tangent(Change(problem, tangents[0], ok), point, status, operand)
    return point, jax.tree.map(lambda t: zero_unless(ok, t), tangent)


_attach.defjvp(_attach_jvp, symbolic_zeros=True)
