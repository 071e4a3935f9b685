"""Reading and rewriting traced programs."""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend import linear_util
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params

#: The primitives that do nothing but run the jaxprs in their parameters.
CONTAINERS = frozenset(
    {"jit", "while", "scan", "cond", "closed_call", "eval_jaxpr", "custom_jvp_call", "by_platform"}
)


#: Those that run one jaxpr on their operands.
CALLS = frozenset(
    {"jit", "remat2", "closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call"}
)
#: The parameter with a forward rule: a function that returns its jaxpr when that is first needed.
RULE = "jvp_jaxpr_fun"


def inner(equation: Any) -> list[Any]:
    """The jaxprs among an equation's parameters."""
    return list(jaxprs_in_params(equation.params))


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of a jaxpr, nested ones included."""
    return nested(jaxpr.eqns)


def nested(outermost: Iterable[Any]) -> Iterator[Any]:
    for equation in outermost:
        yield equation
        for jaxpr in inner(equation):
            yield from equations(jaxpr)


def primitive_names(jaxpr: Any) -> set[str]:
    return {equation.primitive.name for equation in equations(jaxpr)}


def traffic(outermost: Iterable[Any]) -> int:
    """A rough cost: the sum of each operation's largest array, with one turn of every loop."""
    simple = (e for e in nested(outermost) if not inner(e))
    return sum(max(map(entries, (*e.invars, *e.outvars)), default=0) for e in simple)


def entries(atom: Any) -> int:
    size = getattr(atom.aval, "size", 1)
    return 1 if jax.export.is_symbolic_dim(size) else size


def dependent(body: Iterable[Any], inputs: Iterable[Any]) -> Iterator[Any]:
    """The variables, nested ones included, that may depend on `inputs`, and those inputs."""
    reached = set(variables(inputs))
    yield from reached
    for equation in body:
        operands = variables(equation.invars)
        if reached.isdisjoint(operands):
            continue
        # Whatever the primitive, an inner input has the type of the operand that it stands for.
        apart = {v.aval for v in operands} - {v.aval for v in operands if v in reached}
        for jaxpr in inner(equation):
            yield from dependent(jaxpr.eqns, (v for v in jaxpr.invars if v.aval not in apart))
        reached.update(equation.outvars)
        yield from equation.outvars


def dependent_bytes(body: Iterable[Any], inputs: Iterable[Any]) -> list[int]:
    """The sizes of those variables."""
    arrays = (v for v in dependent(body, inputs) if hasattr(v.aval, "dtype"))
    return [entries(v) * v.aval.dtype.itemsize for v in arrays]


def scan_counts(equation: Any) -> tuple[int, int]:
    """How many constants and carries a scan has. JAX's versions record that in different ways."""
    body = equation.params["jaxpr"]
    stacked = lambda outer, own: sum(a.aval.ndim > b.ndim for a, b in zip(outer, own, strict=True))
    carries = len(equation.outvars) - stacked(equation.outvars, body.out_avals)
    return len(equation.invars) - stacked(equation.invars, body.in_avals) - carries, carries


def while_operands(params: dict[str, Any], operands: Sequence[Any]) -> list[list[Any]]:
    """The constants of a `while` loop's test, those of its body, and its first state."""
    first, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    return [list(part) for part in (operands[:first], operands[first:last], operands[last:])]


def variables(atoms: Iterable[Any]) -> list[Any]:
    """The atoms that are not literals, each once."""
    return list(dict.fromkeys(atom for atom in atoms if not isinstance(atom, Literal)))


def part(jaxpr: Any, inputs: Sequence[Any], outputs: Sequence[Any]) -> Any:
    """The equations of a jaxpr without effects that lead from some of its variables to others."""
    return assemble(jaxpr, inputs, outputs, leading_to(jaxpr.eqns, outputs, inputs))


def leading_to(body: list[Any], outputs: Sequence[Any], inputs: Sequence[Any] = ()) -> list[Any]:
    """The equations that the outputs need, once the inputs are given."""
    given, kept = set(inputs), []
    needed = set(variables(outputs)) - given
    for equation in reversed(body):
        if not needed.isdisjoint(equation.outvars):
            needed.update(v for v in variables(equation.invars) if v not in given)
            kept.append(equation)
    return kept[::-1]


def assemble(like: Any, inputs: Sequence[Any], outputs: Sequence[Any], body: list[Any]) -> Any:
    """A jaxpr without constants, which errors attribute to the source of `like`."""
    return Jaxpr([], inputs, outputs, body, debug_info=like.debug_info.with_unknown_names())


def function(jaxpr: Any) -> Callable[..., list[Array]]:
    """A jaxpr without constants as a function."""
    return lambda *values: jax.core.eval_jaxpr(jaxpr, (), *values)


def close(jaxpr: Any) -> Any:
    return ClosedJaxpr(jaxpr, ())


def called(equation: Any) -> Any:
    """The closed jaxpr that a call runs."""
    body = equation.params["jaxpr" if "jaxpr" in equation.params else "call_jaxpr"]
    return body if isinstance(body, ClosedJaxpr) else close(body)


def closed_function(closed: Any) -> Callable[..., list[Array]]:
    return lambda *values: jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *values)


def bind(equation: Any, *operands: Array) -> list[Array]:
    """The results of an equation for these operands."""
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def interpret(closed: Any, apply: Callable[..., list[Array]], inputs: Sequence[Any]) -> list[Array]:
    """The results of a closed jaxpr, with `apply(equation, *operands)` in the place of `bind`."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))
    read = lambda atom: atom.val if isinstance(atom, Literal) else values[atom]
    for equation in jaxpr.eqns:
        results = apply(equation, *map(read, equation.invars))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def map_jaxprs(value: Any, rewrite: Callable[[Any], Any]) -> Any:
    """A parameter with `rewrite` applied to the jaxprs in it."""
    if isinstance(value, Jaxpr):
        return rewrite(value)
    if isinstance(value, ClosedJaxpr):
        new = rewrite(value.jaxpr)
        return value if new is value.jaxpr else value.replace(jaxpr=new)
    if not isinstance(value, tuple):
        return value
    parts = [map_jaxprs(part, rewrite) for part in value]
    if all(map(operator.is_, parts, value)):
        return value
    return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)


def map_inner(equation: Any, rewrite: Callable[[Any], Any]) -> Any:
    """A container's equation with `rewrite` applied to the jaxprs in it."""
    if equation.primitive.name not in CONTAINERS:
        return equation
    params = {name: map_jaxprs(v, rewrite) for name, v in equation.params.items()}
    return equation.replace(params=params)


def forward_rule(equation: Any) -> Any:
    """The jaxpr of a `custom_jvp_call`'s rule, for tangents in all its arguments."""
    count = len(equation.invars) - equation.params["num_consts"]
    return equation.params[RULE].call_wrapped(*[False] * count)[0]


def map_rule(equation: Any, rewrite: Callable[[Any], Any]) -> Any:
    """A `custom_jvp_call` with `rewrite` applied to what its rule returns."""
    rule = equation.params[RULE]
    new = functools.cache(lambda *zeros: rewrite(rule.call_wrapped(*zeros)))
    wrapped = linear_util.wrap_init(new, debug_info=rule.debug_info)
    return equation.replace(params=equation.params | {RULE: wrapped})


def split(closed: Any, inputs: int, outputs: int) -> tuple[Any, Any]:
    """Two closed jaxprs: all that the first `inputs` decide, and the rest.

    The first gives the first `outputs`, and then residuals. The second takes those and the other
    inputs, and gives the other outputs.
    """
    jaxpr = closed.jaxpr
    late, first, second = set(jaxpr.invars[inputs:]), [], []
    for equation in jaxpr.eqns:
        if not late.isdisjoint(variables(equation.invars)):
            second.append(equation)
            late.update(equation.outvars)
        else:
            first.append(equation)
            # Both halves make their own constants, so that the second shows which are zero.
            second += [equation] * _is_constant(equation)
    made = late.union(*(equation.outvars for equation in second))
    read = variables([*jaxpr.outvars[outputs:], *(v for e in second for v in e.invars)])
    residuals = [v for v in read if v not in made]

    def half(body: list[Any], given: list[Any], results: list[Any], consts: Any = ()) -> Any:
        run = functools.partial(function(assemble(jaxpr, given, results, body)), *consts)
        return jax.make_jaxpr(run)(*(v.aval for v in given[len(consts) :]))

    early = [*jaxpr.constvars, *jaxpr.invars[:inputs]]
    return (
        half(first, early, [*jaxpr.outvars[:outputs], *residuals], closed.consts),
        half(second, [*residuals, *jaxpr.invars[inputs:]], jaxpr.outvars[outputs:]),
    )


def _is_constant(equation: Any) -> bool:
    return equation.primitive.name == "broadcast_in_dim" and not variables(equation.invars)


def call(fun: Callable[..., Any], inputs: Sequence[Any], outputs: Sequence[Any]) -> Any:
    """An equation that calls `fun`."""
    (equation,) = jax.make_jaxpr(jax.jit(fun))(*(atom.aval for atom in inputs)).jaxpr.eqns
    return equation.replace(invars=list(inputs), outvars=list(outputs))
