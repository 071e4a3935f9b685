"""The pattern of a Jacobian, for every point and every value of the function's data.

What is analysed is the derivative's own program, which is linear in the tangent. So custom
derivative rules count as JAX applies them, and nonlinear operations need no rule at all. The
operations are chained one at a time, so that memory stays proportional to the live arrays and a
dense function is given up on before it fills the machine.
"""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.extend.core import Literal
from jax.interpreters.partial_eval import dce_jaxpr
from scipy.sparse.csgraph import connected_components

from jaxopt_lab.linalg.sparse import operations
from jaxopt_lab.linalg.sparse.operations import Link, size
from jaxopt_lab.linalg.sparse.pattern import NoUsefulPattern, Pattern
from jaxopt_lab.xla import jaxprs

# A boolean sparse matrix: row i lists the columns on which element i depends. None lists none.
Relation = Any
# Gives an array's value, or None. It is called only if the value turns out to serve as an index.
Known = Callable[[], np.ndarray | None]


class Value(NamedTuple):
    """What is known of an array: the tangent's entries on which it depends, or its value."""

    depends: Relation = None
    known: Known | None = None


def jacobian_pattern(
    fun: Callable[..., Any], inputs: Sequence[Any], known: Mapping[int, Known], limit: int
) -> Pattern:
    """The pattern of the Jacobian of the flat `fun(x, *data)` in `x`.

    Args:
        fun: The function.
        inputs: The shapes and dtypes of `x` and of the data.
        known: Those of the data that may be taken as fixed, by position in `inputs`.
        limit: The most entries that the pattern of any intermediate array may have.

    Raises:
        NoUsefulPattern: If the limit is passed.
    """

    def tangent(v: Any, x: Any, *data: Any) -> Any:
        return jax.jvp(lambda x: fun(x, *data), (x,), (v,))[1]

    closed = jax.make_jaxpr(tangent)(inputs[0], *inputs)
    jaxpr, _ = dce_jaxpr(closed.jaxpr, [True], instantiate=True)
    width = inputs[0].shape[0]
    values = [Value(_identity(width)), *(Value(known=known.get(i)) for i in range(len(inputs)))]
    (result,) = _Walk(width, limit).run(jaxpr, values, closed.consts)
    shape = (closed.out_avals[0].size, width)
    rows, columns = ([], []) if result.depends is None else result.depends.nonzero()
    return Pattern(rows, columns, shape)


class _Walk:
    """Follows a tangent of `width` entries through a jaxpr."""

    def __init__(self, width: int, limit: int) -> None:
        self.width, self.limit = width, limit

    def run(self, jaxpr: Any, inputs: Sequence[Value], consts: Any = None) -> list[Value]:
        consts = getattr(jaxpr, "consts", ()) if consts is None else consts
        jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        given = [*map(_constant, consts), *inputs]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))
        read = lambda atom: _constant(atom.val) if isinstance(atom, Literal) else values[atom]
        uses = [*(equation.invars for equation in jaxpr.eqns), jaxpr.outvars]
        last = {a: k for k, atoms in enumerate(uses) for a in atoms if not isinstance(a, Literal)}
        for k, equation in enumerate(jaxpr.eqns):
            results = self._apply(equation, [read(atom) for atom in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
            for atom in equation.invars:
                if not isinstance(atom, Literal) and last[atom] == k:
                    values.pop(atom, None)
        return [read(atom) for atom in jaxpr.outvars]

    def _apply(self, equation: Any, inputs: list[Value]) -> list[Value]:
        name = equation.primitive.name
        if name in jaxprs.CALLS:
            return self.run(jaxprs.called(equation), inputs)
        if (plain := operations.in_plain_operations(equation)) is not None:
            return self.run(jax.make_jaxpr(plain)(*(atom.aval for atom in equation.invars)), inputs)
        if all(value.depends is None for value in inputs):
            return _without_tangent(equation, inputs)
        rules = {"cond": self._cond, "while": self._while, "scan": self._scan}
        rule = {**rules, "custom_linear_solve": self._linear_solve}.get(name, self._operation)
        found = zip(rule(equation, inputs), equation.outvars, strict=True)
        # Only floating-point arrays carry a tangent.
        return [
            Value(part if part is not None and part.nnz and _is_inexact(atom) else None)
            for part, atom in found
        ]

    def _operation(self, equation: Any, inputs: list[Value]) -> list[Relation]:
        live = {i: value.depends for i, value in enumerate(inputs) if value.depends is not None}
        name, sizes = equation.primitive.name, [size(atom) for atom in equation.outvars]
        parts, why = list(live.values()), f"the operation `{name}`"
        if name in operations.ELEMENTWISE and all([part.shape[0]] == sizes for part in parts):
            return [self._union(parts)]
        if (places := operations.moved(equation, list(live))) is not None:
            return _split(self._follow(Link(None, places), _stack(parts), why), sizes)
        known = {i: inputs[i].known for i in operations.index_operands(equation)}
        indices = {i: np.asarray(v) for i, get in known.items() if get and (v := get()) is not None}
        why, whole = "an index that varies" if len(indices) < len(known) else why, None
        for i, part in live.items():
            for link in operations.links(equation, i, indices):
                whole = self._union([whole, self._follow(link, part, why)], why)
        return _split(whole, sizes)

    def _follow(self, link: Link, part: Relation, why: str) -> Relation:
        if link.sources is not None:
            count = max(link.sources.max(initial=0), link.targets.max(initial=0)) + 1
            part = _picks(link.sources, count).T.tocsr() @ part
        picks = _picks(link.targets, part.shape[0])
        self._check(np.diff(part.indptr)[picks.indices].sum(), why)
        return picks @ part

    def _cond(self, equation: Any, inputs: list[Value]) -> list[Relation]:
        branches = [self.run(branch, inputs[1:]) for branch in equation.params["branches"]]
        return [self._union([v.depends for v in each]) for each in zip(*branches, strict=True)]

    def _while(self, equation: Any, inputs: list[Value]) -> list[Relation]:
        params = equation.params
        _, consts, carry = jaxprs.while_operands(params, inputs)
        reached = [value.depends for value in carry]
        count = lambda parts: sum(part.nnz for part in parts if part is not None)
        while True:
            new = self.run(params["body_jaxpr"], [*consts, *map(Value, reached)])
            grown = [self._union([a, b.depends]) for a, b in zip(reached, new, strict=True)]
            if count(grown) == count(reached):
                return grown
            reached = grown

    def _scan(self, equation: Any, inputs: list[Value]) -> list[Relation]:
        """Analyse the body once, in terms of its own inputs, and chain that along the loop."""
        body, length = equation.params["jaxpr"], equation.params["length"]
        first_carry, carries = jaxprs.scan_counts(equation)
        first_slice = first_carry + carries
        fixed = [value.known if i < first_carry else None for i, value in enumerate(inputs)]
        live = {i for i, value in enumerate(inputs) if value.depends is not None}
        while True:
            blocks = self._of_inputs(body, live, fixed)
            more = {first_carry + k for k in range(carries) if blocks[k]}
            if more <= live:
                break
            live |= more

        counts = [aval.size for aval in body.in_avals]
        parts = [
            self._full(v.depends, size(a)) for v, a in zip(inputs, equation.invars, strict=True)
        ]

        def response(k: int, carried: dict[int, Relation]) -> Relation:
            """Output `k` at all the steps, through the constants, the slices and `carried`."""
            terms = [self._full(None, length * body.out_avals[k].size)]
            for i, block in blocks[k].items():
                source = carried.get(i) if first_carry <= i < first_slice else parts[i]
                along = _ones(length, 1) if i < first_carry else _identity(length)
                if source is not None:
                    self._check(length * block.nnz, "a loop")
                    terms.append(self._chain(sp.kron(along, block, "csr").astype(bool), source))
            return self._union(terms)

        slots = [i for i in range(first_carry, first_slice) if i in live]
        finals, seen = dict.fromkeys(range(first_carry, first_slice)), {}
        if slots:
            nothing = lambda i, j: sp.csr_array((counts[i], counts[j]), dtype=bool)
            step = sp.block_array(
                [[blocks[i - first_carry].get(j, nothing(i, j)) for j in slots] for i in slots],
                format="csr",
            )
            spans = [counts[i] for i in slots]
            fed = _stack([response(i - first_carry, {}) for i in slots])[_by_step(spans, length)]
            wanted = any(i in row for row in blocks[carries:] for i in slots)
            start = _stack([parts[i] for i in slots])
            final, history = self._recur(step, start, fed, equation.params["reverse"], wanted)
            finals.update(zip(slots, _split(final, spans), strict=True))
            if wanted:
                by_slot = history[np.argsort(_by_step(spans, length))]
                seen = dict(zip(slots, _split(by_slot, [length * n for n in spans]), strict=True))
        return [*finals.values(), *(response(k, seen) for k in range(carries, len(blocks)))]

    def _recur(
        self, step: Relation, carry: Relation, fed: Relation, reverse: bool, keep: bool
    ) -> tuple[Relation, Relation]:
        """The end of `carry = step @ carry + fed[t]` and, if `keep`, the carry before each step."""
        count, history, total = carry.shape[0], [], 0
        starts = range(0, fed.shape[0], count)
        for start in reversed(starts) if reverse else starts:
            if keep:
                history.append(carry)
                total += carry.nnz
            self._check(total + carry.nnz, "the carry of a loop")
            carry = self._chain(step, carry) + fed[start : start + count]
        return carry, _stack(history[::-1] if reverse else history) if keep else None

    def _linear_solve(self, equation: Any, inputs: list[Value]) -> list[Relation]:
        """The inverse of a matrix is full within each connected block of the matrix."""
        lengths, product = equation.params["const_lengths"], equation.params["jaxprs"].matvec
        first, outputs = sum(lengths), [size(atom) for atom in equation.outvars]
        if len(inputs) != first + 1 or len(outputs) != 1:
            return self._operation(equation, inputs)
        fixed = [value.known for value in inputs[: lengths.matvec]]
        blocks = self._of_inputs(product, {lengths.matvec}, [*fixed, None])[0]
        if not blocks or any(value.depends is not None for value in inputs[:first]):
            return self._operation(equation, inputs)
        labels = connected_components(blocks[lengths.matvec], directed=False)[1]
        return [self._follow(Link(labels, labels), inputs[first].depends, "a linear solve")]

    def _of_inputs(
        self, jaxpr: Any, live: set[int], fixed: Sequence[Known | None]
    ) -> list[dict[int, Relation]]:
        """For each output of `jaxpr`, its relation to each live input on which it depends."""
        counts = [aval.size if i in live else 0 for i, aval in enumerate(jaxpr.in_avals)]
        seeds = _split(_identity(sum(counts)), counts)
        inputs = [Value(seeds[i] if i in live else None, fixed[i]) for i in range(len(counts))]
        outputs = _Walk(sum(counts), self.limit).run(jaxpr, inputs)
        each = lambda whole: {i: whole @ seeds[i].T.tocsr() for i in live}
        found = ({} if value.depends is None else each(value.depends) for value in outputs)
        return [{i: block for i, block in row.items() if block.nnz} for row in found]

    def _chain(self, outer: Relation, inner: Relation) -> Relation:
        """`outer @ inner`, in pieces so as to stop as soon as it passes the limit."""
        work = np.r_[0, np.cumsum(np.diff(inner.indptr)[outer.indices])][outer.indptr]
        if work[-1] <= self.limit:
            return outer @ inner
        cuts = [0, *(np.flatnonzero(np.diff(work[:-1] // self.limit)) + 1), outer.shape[0]]
        pieces, total = [], 0
        for start, stop in itertools.pairwise(cuts):
            pieces.append(outer[start:stop] @ inner)
            total += pieces[-1].nnz
            self._check(total, "a loop")
        return _stack(pieces)

    def _union(self, parts: Sequence[Relation], why: str = "a sum") -> Relation:
        present = list({id(part): part for part in parts if part is not None}.values())
        union = sum(present[1:], present[0]) if present else None
        self._check(0 if union is None else union.nnz, why)
        return union

    def _full(self, part: Relation, rows: int) -> Relation:
        return sp.csr_array((rows, self.width), dtype=bool) if part is None else part

    def _check(self, entries: float, why: str) -> None:
        if entries > self.limit:
            raise NoUsefulPattern(f"{why} couples too many of the variables")


def _constant(value: Any) -> Value:
    return Value() if isinstance(value, jax.core.Tracer) else Value(known=lambda: value)


def _without_tangent(equation: Any, inputs: list[Value]) -> list[Value]:
    sources = [value.known for value in inputs if value.known is not None]
    if equation.effects or len(sources) < len(inputs):
        return [Value()] * len(equation.outvars)

    @functools.cache
    def results() -> list[Any]:
        values = [source() for source in sources]
        if any(value is None for value in values):
            return [None] * len(equation.outvars)
        return operations.evaluate(equation, values)

    pick = lambda k: results()[k]
    return [Value(known=functools.partial(pick, k)) for k in range(len(equation.outvars))]


def _by_step(spans: Sequence[int], length: int) -> np.ndarray:
    """The order that takes rows from array after array to step after step."""
    pieces = np.split(np.arange(length * sum(spans)), length * np.cumsum(spans)[:-1])
    return np.hstack([piece.reshape(length, -1) for piece in pieces]).ravel()


def _is_inexact(atom: Any) -> bool:
    return bool(jnp.issubdtype(atom.aval.dtype, jnp.inexact))


def _identity(count: int) -> Relation:
    return sp.eye_array(count, dtype=bool, format="csr")


def _picks(labels: np.ndarray, count: int) -> Relation:
    """A row for each label, with an entry in that column unless the label is negative."""
    labels = np.ravel(labels)
    columns, starts = labels[labels >= 0], np.zeros(labels.size + 1, np.int32)
    np.cumsum(labels >= 0, out=starts[1:])
    entries = np.ones(columns.size, bool), columns.astype(np.int32), starts
    return sp.csr_array(entries, (labels.size, count))


def _ones(rows: int, columns: int) -> Relation:
    return sp.csr_array(np.ones((rows, columns), bool))


def _stack(parts: Sequence[Relation]) -> Relation:
    return parts[0] if len(parts) == 1 else sp.vstack(parts, format="csr")


def _split(whole: Relation, counts: Sequence[int]) -> list[Relation]:
    if len(counts) == 1:
        return [whole]
    return [whole[a:b] for a, b in itertools.pairwise(np.cumsum([0, *counts]))]
