"""Fix a function's custom derivative rules as they are now, and give them a forward mode.

JAX calls a rule only when a derivative needs it. Compiled code is reused for equal programs, so a
rule that was called later could read an object that has changed since the two were compared. Here
the rules are traced at once.

A reverse rule is as a rule a linear map, and its transpose is then the forward rule. That spares
the dense Jacobian through which `tracing.modes` would get forward mode.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxopt_lab.xla import jaxprs
from jaxopt_lab.xla.linearity import vanishes_with

#: A solver takes two derivatives, and the Hessian of its answer a third.
DEEPEST_RULE = 3
RULED = ("custom_jvp_call", "custom_vjp_call")


def with_traced_rules(traced: Any, depth: int = 0, in_jit: bool = False) -> Any:
    """A jaxpr, or what holds some, that lies inside `depth` rules.

    Inside `jit` JAX keeps the trace, so that an equal program has the very same rules.
    """

    def rewrite(equation: Any) -> Any:
        name = equation.primitive.name
        inside = functools.partial(with_traced_rules, depth=depth, in_jit=True)
        params = {
            key: inside(v) if name == "jit" and not in_jit else jaxprs.map_jaxprs(v, visit)
            for key, v in equation.params.items()
        }
        equation, deeper = equation.replace(params=params), (depth + 1, in_jit)
        # A rule may refuse in any way, and the solve may never need it.
        with contextlib.suppress(Exception):
            if name == "custom_vjp_call" and not params["symbolic_zeros"]:
                return _with_reverse_rule_traced(equation, *deeper)
            if name == "custom_jvp_call":
                equation = jaxprs.map_rule(equation, lambda v: with_traced_rules(v, *deeper))
                if depth < DEEPEST_RULE and not in_jit:
                    jaxprs.forward_rule(equation)
        return equation

    @functools.cache
    def visit(jaxpr: Any) -> Any:
        if jaxprs.primitive_names(jaxpr).isdisjoint(RULED):
            return jaxpr
        return jaxpr.replace(eqns=list(map(rewrite, jaxpr.eqns)))

    return jaxprs.map_jaxprs(traced, visit)


class _ReverseRule(NamedTuple):
    """`forward` gives the results and then residuals, which `backward` takes with the cotangents.

    Attributes:
        live: The places of the operands that have cotangents, and `real` those of the results.
    """

    forward: Any
    backward: Any
    live: list[int]
    real: list[int]

    @classmethod
    def of(cls, equation: Any) -> "_ReverseRule":
        places = lambda atoms: [k for k, v in enumerate(atoms) if _is_real(v)]
        live = [k for k in places(equation.invars) if k >= equation.params["num_consts"]]
        real, count = places(equation.outvars), len(equation.invars)

        def both(operands: list[Array], cotangents: list[Array]) -> tuple[Any, Any]:
            def fun(*moved: Array) -> tuple[list[Array], list[Array]]:
                results = jaxprs.bind(equation, *_replaced(operands, live, moved))
                return [results[k] for k in real], results

            _, pullback, results = jax.vjp(fun, *(operands[k] for k in live), has_aux=True)
            return results, pullback(cotangents)

        seeds = [equation.outvars[k].aval for k in real]
        closed = jax.make_jaxpr(both)([v.aval for v in equation.invars], seeds)
        return cls(*jaxprs.split(closed, count, len(equation.outvars)), live, real)

    def run_forward(self, operands: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        found = jaxprs.closed_function(self.forward)(*operands)
        count = len(found) - len(self.backward.in_avals) + len(self.real)
        return found[:count], found[count:]

    def tangents(self, residuals: list[Array], moves: dict[int, Array]) -> list[Array]:
        """Of the real results, for these tangents of some operands."""

        def backward(cotangents: list[Array]) -> dict[int, Array]:
            found = jaxprs.closed_function(self.backward)(*residuals, *cotangents)
            return {k: found[self.live.index(k)] for k in moves}

        return jax.linear_transpose(backward, self.backward.in_avals[len(residuals) :])(moves)[0]

    def is_linear(self) -> bool:
        """Gradient clipping is not, nor a rule that calls the host or loops until it converges."""
        avals, count = self.backward.in_avals, len(self.backward.in_avals) - len(self.real)
        moves = dict(zip(self.live, self.backward.out_avals, strict=True))
        try:
            jax.make_jaxpr(self.tangents)(avals[:count], moves)
        except Exception:  # JAX refuses to transpose with errors of many types.
            return False
        # Transposing drops a constant term without a word.
        return all(vanishes_with(self.backward.jaxpr, [k >= count for k in range(len(avals))]))


def _with_reverse_rule_traced(equation: Any, depth: int, in_jit: bool) -> Any:
    primal, rule = jaxprs.closed_function(equation.params["call_jaxpr"]), _ReverseRule.of(equation)
    is_linear = rule.is_linear()
    if in_jit and not is_linear:
        return equation

    @functools.cache
    def traced() -> _ReverseRule:
        forward, backward = with_traced_rules(rule[:2], depth, in_jit)
        return rule._replace(forward=forward, backward=backward)

    if depth < DEEPEST_RULE:
        # Forward mode through a rule that is left would fail only when it is compiled.
        names = (jaxprs.primitive_names(closed.jaxpr) for closed in traced()[:2])
        is_linear &= not any("custom_vjp_call" in each for each in names)
    ruled = (_as_forward_rule if is_linear else _as_reverse_rule)(primal, traced)
    return jaxprs.call(ruled, equation.invars, equation.outvars)


def _as_forward_rule(primal: Callable[..., Any], traced: Callable[[], _ReverseRule]) -> Any:
    def jvp(operands: Sequence[Array], tangents: Sequence[Any]) -> tuple[Any, Any]:
        rule = traced()
        results, residuals = rule.run_forward(operands)
        moves = {k: tangents[k] for k in rule.live if not isinstance(tangents[k], SymbolicZero)}
        zeros = list(map(jax.custom_derivatives.zero_from_primal, results))
        return results, _replaced(
            zeros, rule.real, rule.tangents(residuals, moves)
        ) if moves else zeros

    ruled = jax.custom_jvp(primal)
    ruled.defjvp(jvp, symbolic_zeros=True)
    return ruled


def _as_reverse_rule(primal: Callable[..., Any], traced: Callable[[], _ReverseRule]) -> Any:
    def backward(residuals: list[Array], cotangents: list[Array]) -> tuple[Any, ...]:
        rule = traced()
        found = jaxprs.closed_function(rule.backward)(
            *residuals, *(cotangents[k] for k in rule.real)
        )
        return tuple(_replaced([None] * len(rule.forward.in_avals), rule.live, found))

    ruled = jax.custom_vjp(primal)
    ruled.defvjp(lambda *operands: traced().run_forward(operands), backward)
    return ruled


def _is_real(atom: Any) -> bool:
    return bool(jnp.issubdtype(atom.aval.dtype, jnp.inexact))


def _replaced(values: Sequence[Any], places: Sequence[int], new: Sequence[Any]) -> list[Any]:
    changes = dict(zip(places, new, strict=True))
    return list(itertools.starmap(changes.get, enumerate(values)))
