"""Compare the derivative of a function with differences of its values."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.solution import Solution
from jaxopt_lab.differences.slopes import RATIO, Slopes, slopes

# Up to this many inputs, or results, are checked one by one. More are mixed at random.
_ONE_BY_ONE, _MIXES = 32, 8
# The longest step is this fraction of an input, or of up to `_MOST_SMALLER` times a small one.
_LONGEST, _MOST_SMALLER = 0.25, RATIO**5
# A difference counts beyond this many estimated errors, which must not exceed this fraction.
_MARGIN, _RESOLVED = 3, 0.1


class Agreement(IntEnum):
    """What `check_derivative` found, from the best to the worst."""

    AGREES = 0
    UNDECIDED = 1
    KINK = 2
    DISAGREES = 3


@dataclass(frozen=True)
class DerivativeReport:
    """The result of `check_derivative`, and the entry of the Jacobian that decided it. Print it.

    Attributes:
        kind: One of `report.Kind.AGREES`, `DISAGREES`, `KINK` and `UNDECIDED`. The last means
            that the values are too noisy, or not finite.
        entry: Names the result and the argument.
        derivative: From autodiff.
        difference: The central difference, and `uncertainty` its estimated error.
        left: The slope from below; `right` is that from above.
    """

    Kind: ClassVar[type[Agreement]] = Agreement

    kind: Agreement
    entry: str
    derivative: float
    difference: float
    uncertainty: float
    left: float
    right: float

    @property
    def agrees(self) -> bool:
        return self.kind is Agreement.AGREES

    def __str__(self) -> str:
        summary = {
            Agreement.AGREES: "The derivative agrees with differences. It is furthest off for",
            Agreement.DISAGREES: "The derivative disagrees with differences, for",
            Agreement.KINK: "The function has a kink or a jump here, and no derivative, for",
            Agreement.UNDECIDED: "The values are too noisy or not finite. Use float64 or a "
            "smaller tol, and see that the solves succeed. That concerns",
        }
        lines = [f"{self.kind.name}", f"{summary[self.kind]} {self.entry}."]
        lines.append(f"  derivative   {self.derivative:.6g}")
        if self.kind is Agreement.KINK:
            return "\n".join(
                [*lines, f"  from below   {self.left:.6g}", f"  from above   {self.right:.6g}"]
            )
        return "\n".join([*lines, f"  differences  {self.difference:.6g} ± {self.uncertainty:.1g}"])


class _Part(NamedTuple):
    """One entry of a leaf, or a mix of all its entries: `size * weights`."""

    name: str
    leaf: int
    weights: np.ndarray
    size: float


def check_derivative(fun: Callable[..., Any], *args: Any) -> DerivativeReport:
    """Compare the derivative of `fun(*args)` with central differences, solving again for each.

    It chooses its own steps, and measures the noise that the solves leave. The derivative is that
    of reverse mode, if `fun` has one. Call it outside `jit`.

    Examples:
        >>> import jaxopt_lab as jl
        >>> relu = lambda p: jl.minimize(lambda x: (x - p) ** 2, 1.0, lower=0.0).x
        >>> print(jl.check_derivative(relu, 2.0).agrees, jl.check_derivative(relu, 0.0).kind.name)
        True KINK

    Args:
        fun: Returns a pytree, whose floating-point leaves are checked. Of a `Solution`, those are
            `x` and `fun`. Beyond 32 numbers, random mixes of each leaf are checked.
        *args: Pytrees, whose floating-point leaves are varied, likewise.
    """
    paths, structure = jax.tree.flatten_with_path(args)
    leaves = [leaf for _, leaf in paths]
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        raise TypeError("check_derivative needs concrete args. Call it outside jit, grad and vmap.")
    inputs = _parts("args", paths, is_input=True)
    if not inputs:
        raise TypeError("args must hold a real floating-point number to vary. Write 2.0 for 2.")
    varied = {part.leaf: jnp.asarray(leaves[part.leaf]) for part in inputs}

    def results(varied: dict[int, Array]) -> Any:
        given = (varied.get(k, leaf) for k, leaf in enumerate(leaves))
        return _checked(fun(*jax.tree.unflatten(structure, given)))

    run: Callable[[dict[int, Array]], Any] = jax.jit(results)
    try:
        values = run(varied)
    except jax.errors.JAXTypeError:  # Python's own control flow needs concrete values.
        values = (run := results)(varied)
    outputs = _parts("the result", jax.tree.flatten_with_path(values)[0], is_input=False)
    if not outputs:
        raise TypeError("fun must return a floating-point number, or a pytree that holds one.")

    def measured(moves: Any, xp: Any) -> Any:
        moved = dict(varied)
        for move, part in zip(moves, inputs, strict=True):
            moved[part.leaf] += xp.asarray(move * part.weights, varied[part.leaf].dtype)
        found = [xp.asarray(v, float) for v in jax.tree.leaves(run(moved))]
        pick = lambda part: xp.sum(xp.where(part.weights != 0, found[part.leaf], 0) * part.weights)
        return xp.stack([pick(part) for part in outputs])

    zeros = np.zeros(len(inputs))
    try:
        jacobian = jax.jacrev(measured)(jnp.asarray(zeros), jnp)
    except ValueError:  # A `while_loop` has only forward mode.
        jacobian = jax.jacfwd(measured)(jnp.asarray(zeros), jnp)
    coarsest = max(*varied.values(), *jax.tree.leaves(values), key=precision.eps)
    with np.errstate(all="ignore"):
        here = measured(zeros, np)
        along = lambda k: lambda step: measured(step * np.eye(len(inputs))[k], np) - here
        rounding = precision.rounding(coarsest) * np.abs(here)
        columns = [
            _slopes(along(k), part.size, coarsest, rounding) for k, part in enumerate(inputs)
        ]
        found = jax.tree.map(lambda *each: np.stack(each, axis=1), *columns)
        return _report(np.asarray(jacobian, float), found, outputs, inputs, coarsest)


def _checked(result: Any) -> Any:
    """The real leaves of a result. A solve that has failed gives NaN."""

    def visit(node: Any) -> Any:
        if isinstance(node, Solution):
            spoil = lambda v: v * jnp.where(jnp.all(node.success), 1, jnp.nan).astype(v.dtype)
            return jax.tree.map(spoil, _checked({"x": node.x, "fun": node.fun}))
        if not isinstance(node, float | complex | np.ndarray | np.generic | jax.Array):
            return None
        if jnp.issubdtype(jnp.result_type(node), jnp.complexfloating):
            return {"real": jnp.asarray(node).real, "imag": jnp.asarray(node).imag}
        return jnp.asarray(node) if _is_real(node) else None

    return jax.tree.map(visit, result, is_leaf=lambda node: isinstance(node, Solution))


def _is_real(leaf: Any) -> bool:
    return isinstance(leaf, float) or jnp.issubdtype(getattr(leaf, "dtype", int), jnp.floating)


def _parts(root: str, paths: list[tuple[Any, Any]], is_input: bool) -> list[_Part]:
    """Inputs are each of their own size, and results of their leaf's."""
    real = {k: np.abs(np.asarray(v, float)) for k, (_, v) in enumerate(paths) if _is_real(v)}
    is_few, rng, parts = (
        sum(map(np.size, real.values())) <= _ONE_BY_ONE,
        np.random.default_rng(0),
        [],
    )
    for k, sizes in real.items():
        name, is_finite = root + jax.tree_util.keystr(paths[k][0]), np.isfinite(sizes)
        largest = np.max(sizes, initial=0.0, where=is_finite)
        own = (
            np.where(sizes > 0, sizes, largest or 1.0) if is_input else np.full_like(sizes, largest)
        )
        # An infinite bound is no input, whereas a result that is not finite must show.
        is_used = is_finite | (not is_input)
        if is_few or sizes.size == 1:
            for index in filter(is_used.__getitem__, np.ndindex(sizes.shape)):
                weights = np.zeros_like(sizes)
                weights[index] = 1
                parts.append(
                    _Part(name + (str(list(index)) if index else ""), k, weights, float(own[index]))
                )
        elif np.any(is_used):
            size = np.max(own, initial=0.0, where=is_used)
            for _ in range(max(_MIXES // len(real), 1)):
                weights = rng.uniform(-1, 1, sizes.shape) * (own / size if is_input else 1.0)
                parts.append(_Part(f"a mix of {name}", k, np.where(is_used, weights, 0.0), size))
    return parts


def _slopes(
    change: Callable[[float], np.ndarray], size: float, like: Array, rounding: Any
) -> Slopes:
    # A small input may be so only by chance, and then needs longer steps to rise above the noise.
    shortest = precision.half_digits(like) * size / RATIO
    longest = _LONGEST * np.clip(1.0, size, _MOST_SMALLER * size)
    steps = shortest * float(RATIO) ** np.arange(np.emath.logn(RATIO, longest / shortest))
    below, above = (np.stack([change(sign * step) for step in steps]) for sign in (-1, 1))
    return slopes(steps, below, above, rounding)


def _report(
    jacobian: np.ndarray, found: Slopes, outputs: list[_Part], inputs: list[_Part], like: Array
) -> DerivativeReport:
    left, central, right = found
    # At the edge of the domain, the one side that there is will do.
    side = jax.tree.map(lambda a, b: np.where(left.error < right.error, a, b), left, right)
    value, error = (
        np.where(central.error < np.inf, *pair) for pair in zip(central, side, strict=True)
    )

    # An entry is negligible beside the largest effect of any input on the same leaf.
    sizes, leaves = np.array([part.size for part in inputs]), np.array([p.leaf for p in outputs])
    effects = np.nan_to_num(np.abs(value) * sizes).max(axis=1)
    effects = np.fmax(effects, [_RESOLVED * part.size for part in outputs])
    typical = np.array([effects[leaves == leaf].max() for leaf in leaves])[:, None] / sizes
    tolerance = precision.secant_step(like) / 2 * np.fmax(np.abs(value), _RESOLVED**2 * typical)

    gap, of_sides = (
        np.abs(right.value - left.value),
        _MARGIN * (left.error + right.error) + tolerance,
    )
    off = np.abs(jacobian - value)
    is_kink, is_off = gap > of_sides, ~(off <= _MARGIN * error + tolerance) & (error < np.inf)
    # A result that should be zero is what a solve's tolerance leaves, and has no scale of its own.
    level = precision.mismatch(like)
    is_zero = (np.array([part.size for part in outputs])[:, None] <= level) & (off * sizes <= level)
    is_zero &= np.fmin(np.abs(jacobian), np.abs(value) - _MARGIN * error) <= _RESOLVED * off
    is_between = ~(np.abs(jacobian - (left.value + right.value) / 2) > gap / 2 + of_sides)
    kinds = np.select(
        [is_zero, is_kink & is_between, is_off, ~(_MARGIN * error <= _RESOLVED * typical)],
        [Agreement.AGREES, Agreement.KINK, Agreement.DISAGREES, Agreement.UNDECIDED],
        Agreement.AGREES,
    )
    badness = np.nan_to_num(np.fmax(off, np.where(is_kink, gap, 0)) * ~is_zero / typical)
    worst = np.unravel_index(np.argmax(np.where(kinds == kinds.max(), badness, -1)), kinds.shape)
    entry = f"{outputs[worst[0]].name} with respect to {inputs[worst[1]].name}"
    numbers = (float(v[worst]) for v in (jacobian, value, error, left.value, right.value))
    return DerivativeReport(Agreement(kinds[worst]), entry, *numbers)
