"""Keep lanes whose results are discarded from prolonging the loops of a vectorised batch.

Under `vmap` a loop's body also runs for the lanes that have left it, and both sides of a branch run
for every lane. A loop inside then goes on for as long as any lane wants, so a lane that ended in a
failed line search would repeat it at every turn. Here each loop learns which lanes are live.

JAX also gives each lane a copy of all that a branch reads, shared data and tables of indices
included. So a branch on a lane's own value becomes a selection here.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

from jax import Array, lax

from jaxopt_lab.xla import jaxprs, loops


def masked(jaxpr: Any, is_mapped: Sequence[bool]) -> Any:
    # Under shard_map new equations would need the mesh's types.
    if loops.tracks_axes():
        return jaxpr
    inputs = itertools.compress(jaxpr.invars, is_mapped)
    masker = _Masker(set(jaxprs.dependent(jaxpr.eqns, inputs)))

    def rewrite(equation: Any) -> Any:
        if not _has_control_flow(equation):
            return equation
        run = functools.partial(masker.apply, None, equation)
        return jaxprs.call(run, equation.invars, equation.outvars)

    return jaxpr.replace(eqns=list(map(rewrite, jaxpr.eqns)))


class _Masker(NamedTuple):
    """Evaluates equations, whose results mean nothing unless `live`. None stands for true."""

    mapped: set[Any]

    def run(self, live: Array | None, closed: Any, *inputs: Array) -> list[Array]:
        return jaxprs.interpret(closed, functools.partial(self.apply, live), inputs)

    def apply(self, live: Array | None, equation: Any, *operands: Array) -> list[Array]:
        name, params = equation.primitive.name, equation.params
        if name in ("while", "cond", "scan") and _has_control_flow(equation):
            return getattr(self, f"_{name}")(live, equation, operands)
        if (
            name in jaxprs.CALLS or (name == "deferred" and not params["mapped"])
        ) and _has_control_flow(equation):
            return self.run(live, jaxprs.called(equation), *operands)
        return jaxprs.bind(equation, *operands)

    def _while(self, live: Array | None, equation: Any, operands: Any) -> list[Array]:
        params = equation.params
        of_test, of_body, start = jaxprs.while_operands(params, operands)

        def test(live: Array | None, state: list[Array]) -> Array:
            return _and(live, self.run(live, params["cond_jaxpr"], *of_test, *state)[0])

        def turn(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            state = self.run(carry[0], params["body_jaxpr"], *of_body, *carry[1])
            return test(carry[0], state), state

        return loops.while_loop(lambda carry: carry[0], turn, (test(live, start), start))[1]

    def _cond(self, live: Array | None, equation: Any, operands: Any) -> list[Array]:
        (index, *inputs), branches = operands, equation.params["branches"]
        if equation.params.get("branches_platforms") is not None:
            return jaxprs.bind(equation, *operands)
        if self.mapped.isdisjoint(jaxprs.variables(equation.invars[:1])) or _calls_host(equation):
            return lax.switch(
                index, [functools.partial(self.run, live, b) for b in branches], *inputs
            )
        sides = [self.run(_and(live, index == k), b, *inputs) for k, b in enumerate(branches)]
        return [lax.select_n(index, *each) for each in zip(*sides, strict=True)]

    def _scan(self, live: Array | None, equation: Any, operands: Any) -> list[Array]:
        params, (constants, carries) = equation.params, jaxprs.scan_counts(equation)

        def turn(carry: list[Array], slices: list[Array]) -> tuple[list[Array], list[Array]]:
            results = self.run(live, params["jaxpr"], *operands[:constants], *carry, *slices)
            return results[:carries], results[carries:]

        start, stacks = operands[constants : constants + carries], operands[constants + carries :]
        end, outputs = lax.scan(
            turn, list(start), list(stacks), params["length"], params["reverse"]
        )
        return [*end, *outputs]


def _has_control_flow(equation: Any) -> bool:
    return any(e.primitive.name in ("while", "cond") for e in jaxprs.nested([equation]))


def _calls_host(equation: Any) -> bool:
    return any("callback" in e.primitive.name for e in jaxprs.nested([equation]))


def _and(live: Array | None, test: Array) -> Array:
    return test if live is None else live & test
