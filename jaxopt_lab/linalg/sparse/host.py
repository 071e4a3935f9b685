"""The host's side of a sparse saddle-point system: assembly, scaling, LDLᵀ and refinement.

QDLDL does not pivot, so one ordering serves every step and a factorisation is very quick. It is
stable only if the matrix is shifted towards quasi-definite (Gill, Saunders and Shinnerl, 1996),
and refinement against the true matrix takes that shift back out. Where the factors grow or the
refinement stalls, FERAL factorises the matrix again with pivoting. FERAL works on dense blocks, so
it also takes QDLDL's place if the factors fill in heavily.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import feral
import numpy as np
import qdldl
import scipy.sparse as sp

from jaxopt_lab.core import precision
from jaxopt_lab.linalg.sparse.pattern import Pattern
from jaxopt_lab.xla import memory

# The host works in float64, whatever the dtype of the solve.
_DOUBLE = np.float64(1)
_EQUILIBRATION_PASSES = 3
# Dividing by the shift in one block leaves an error of eps / shift in the other, which must stay
# well below the shift itself.
_SHIFT = 4 * precision.half_digits(_DOUBLE)
# Factors larger than this have too few correct digits for their signs to be believed.
_MOST_GROWTH = 100 / _SHIFT
_MOST_REFINEMENTS = 12
# Multiplications for each row, beyond which FERAL's dense blocks repay its overhead.
_MOST_UNPIVOTED_WORK = 20_000
# A value and an index in each factorisation, and in the copy from which the pivots are read.
_BYTES_PER_ENTRY = 48


class SaddleHost:
    """Solves systems with one pair of patterns. Each concurrent call gets its own workspace."""

    def __init__(self, hessian: Pattern, jacobian: Pattern) -> None:
        self._patterns = hessian, jacobian
        self._idle: list[_Workspace] = []
        self._lock = threading.Lock()

    @functools.cached_property
    def layout(self) -> "_Layout":
        return _Layout(*self._patterns)

    def has_minimum(self, *numbers: np.ndarray) -> bool:
        with self._holding(numbers) as workspace:
            return workspace.has_minimum()

    def solve(self, *arrays: np.ndarray) -> np.ndarray:
        *numbers, rhs = arrays
        with self._holding(tuple(numbers)) as workspace:
            return workspace.solve(rhs)

    @contextlib.contextmanager
    def _holding(self, numbers: tuple[np.ndarray, ...]) -> Iterator["_Workspace"]:
        with self._lock:
            ready = next((w for w in self._idle if w.holds(numbers)), None)
            workspace = ready or (self._idle[0] if self._idle else None)
            if workspace is not None:
                self._idle.remove(workspace)
        workspace = workspace or _Workspace(self.layout)
        with np.errstate(all="ignore"):
            if ready is None:
                workspace.load(numbers)
            yield workspace
        with self._lock:
            self._idle.append(workspace)


@functools.lru_cache(maxsize=8)
def bytes_needed(hessian: Pattern, jacobian: Pattern) -> int:
    """About how much memory the factors take, by a symbolic analysis if they might be large."""
    size = hessian.shape[0] + jacobian.shape[0]
    entries = size * size // 2
    if not memory.fits(_BYTES_PER_ENTRY * entries, on_host=True):
        layout = _Layout(hessian, jacobian)
        lower = _Triangle(layout, layout.columns >= layout.rows)
        matrix = feral.CscMatrix(size, lower.starts, lower.indices, np.ones(lower.indices.size))
        entries = feral.analyze(matrix, ordering="amd").factor_nnz_estimate
    return _BYTES_PER_ENTRY * entries


class _Layout:
    """The whole symmetric matrix in compressed rows, and where each entry comes from."""

    def __init__(self, hessian: Pattern, jacobian: Pattern) -> None:
        self.variables = n = hessian.shape[0]
        self.size = n + jacobian.shape[0]
        diagonal = np.arange(self.size)
        rows = np.r_[hessian.rows, hessian.columns, jacobian.rows + n, jacobian.columns, diagonal]
        columns = np.r_[
            hessian.columns, hessian.rows, jacobian.columns, jacobian.rows + n, diagonal
        ]
        whole = Pattern(rows, columns, (self.size, self.size))
        self.rows, self.columns = whole.rows.astype(np.intp), whole.columns.astype(np.intp)
        self.starts = np.searchsorted(self.rows, np.arange(self.size + 1))
        self._compressed = whole.columns, self.starts.astype(np.int32)
        self.diagonal = whole.locate(diagonal, diagonal).astype(np.intp)
        # Indices into the Hessian's data, then the Jacobian's, then one zero.
        of_hessian, of_jacobian = np.split(np.arange(hessian.size + jacobian.size), [hessian.size])
        self.source = np.full(whole.size, hessian.size + jacobian.size)
        sources = np.r_[of_hessian, of_hessian, of_jacobian, of_jacobian]
        self.source[whole.locate(rows[: sources.size], columns[: sources.size])] = sources

    def assemble(self, numbers: tuple[np.ndarray, ...]) -> np.ndarray:
        hessian, jacobian, shift, dual_shift, free, _ = numbers
        values = np.concatenate([hessian, jacobian, [0.0]], dtype=float)[self.source]
        values[self.diagonal] += np.concatenate([shift, -dual_shift])
        if not free.all():
            held = np.concatenate([~free, np.zeros(dual_shift.size, bool)])
            values[held[self.rows] | held[self.columns]] = 0.0
            values[self.diagonal[held]] = 1.0
        return values

    def equilibrate(self, values: np.ndarray, unit: float) -> np.ndarray:
        """Ruiz's symmetric scaling, which brings the length of each row towards one."""
        # Balancing alone would leave a Hessian in small units far below the constraints. But
        # raising it lowers their Schur complement, which on a fine mesh is already near the shift:
        # its least eigenvalue falls with the square of the size.
        unit = min(unit * np.clip((self.size / 5000) ** 2, 1, 1000), max(unit, 1.0))
        squares, weights = self.matrix(np.square(values)), np.full(self.size, unit)
        weights[: self.variables] = 1 / weights[: self.variables]
        for _ in range(_EQUILIBRATION_PASSES):
            lengths = np.sqrt(weights * (squares @ weights))
            weights /= np.where(lengths > 0, lengths, 1.0)
        return np.sqrt(weights)

    def signed(self, up: float, down: float) -> np.ndarray:
        """A diagonal that raises the variables' block and lowers that of the rows."""
        return np.where(np.arange(self.size) < self.variables, up, -down)

    def matrix(self, values: np.ndarray) -> Any:
        return sp.csr_array((values, *self._compressed), (self.size,) * 2)


class _Triangle:
    """One triangle of the matrix in compressed columns, which are the other's compressed rows."""

    def __init__(self, layout: _Layout, kept: np.ndarray) -> None:
        self._entries = np.flatnonzero(kept)
        self._diagonal = np.searchsorted(self._entries, layout.diagonal)
        self.indices = layout.columns[self._entries]
        self.starts = np.searchsorted(self._entries, layout.starts)

    def values(self, whole: np.ndarray, added: np.ndarray) -> np.ndarray:
        values = whole[self._entries]
        values[self._diagonal] += added
        return values


class _Unpivoted:
    def __init__(self, layout: _Layout) -> None:
        self._triangle = upper = _Triangle(layout, layout.columns <= layout.rows)
        # The ordering depends on the pattern alone, so harmless numbers will do.
        values = upper.values(np.zeros(layout.rows.size), layout.signed(_SHIFT, _SHIFT))
        self._matrix = sp.csc_matrix((values, upper.indices, upper.starts), (layout.size,) * 2)
        self._solver = qdldl.Solver(self._matrix, upper=True)
        self.solve = self._solver.solve
        self.work = np.mean(np.square(np.diff(self._solver.factors()[0].indptr), dtype=float))

    def factor(self, whole: np.ndarray, added: np.ndarray) -> int | None:
        """The number of positive eigenvalues, or None if the factors cannot be trusted."""
        self._matrix.data = self._triangle.values(whole, added)
        self._solver.update(self._matrix, upper=True)
        lower, pivots, _ = self._solver.factors()
        # A zero pivot ends the factorisation without a word, and leaves old numbers after it.
        if not np.all(np.abs(pivots) > 0):
            return None
        lower.data = np.square(lower.data)
        growth = np.max(lower @ np.abs(pivots))
        return int(np.count_nonzero(pivots > 0)) if growth <= _MOST_GROWTH else None


class _Pivoted:
    """FERAL's objects must be made, used and dropped on one thread, so they get their own."""

    _own = threading.local()

    def __init__(self, layout: _Layout) -> None:
        self._triangle = _Triangle(layout, layout.columns >= layout.rows)
        self._thread = ThreadPoolExecutor(1, initializer=self._begin, initargs=(self._triangle,))

    def factor(self, whole: np.ndarray, added: np.ndarray) -> int | None:
        """The number of positive eigenvalues, or None if the factorisation failed."""
        return self._thread.submit(self._factor, self._triangle.values(whole, added)).result()

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return self._thread.submit(lambda: self._own.solver.solve(rhs)).result()

    @classmethod
    def _begin(cls, lower: _Triangle) -> None:
        size, values = lower.starts.size - 1, np.zeros(lower.indices.size)
        cls._own.matrix = feral.CscMatrix(size, lower.starts, lower.indices, values)
        cls._own.solver = feral.Solver(parallel=False, scaling="none", pivot_threshold=1e-4)

    @classmethod
    def _factor(cls, values: np.ndarray) -> int | None:
        cls._own.matrix.set_values(values)
        try:
            status, inertia = cls._own.solver.factor(cls._own.matrix)
        except feral.FactorError:
            return None
        return inertia.n_pos if status == feral.FactorStatus.SUCCESS else None


class _Workspace:
    """The factors of one system. Results never depend on which systems it held before."""

    def __init__(self, layout: _Layout) -> None:
        self._layout = layout
        self._numbers: tuple[np.ndarray, ...] = ()
        self._shift, unpivoted = layout.signed(_SHIFT, _SHIFT), _Unpivoted(layout)
        self._shifted = unpivoted if unpivoted.work <= _MOST_UNPIVOTED_WORK else _Pivoted(layout)

    @functools.cached_property
    def _pivoted(self) -> _Pivoted:
        return _Pivoted(self._layout)

    @functools.cached_property
    def _unlifted(self) -> _Pivoted:
        return _Pivoted(self._layout)

    def holds(self, numbers: tuple[np.ndarray, ...]) -> bool:
        pairs = zip(self._numbers, numbers, strict=False)
        same = (old.dtype == new.dtype and np.array_equal(old, new) for old, new in pairs)
        return bool(self._numbers) and all(same)

    def load(self, numbers: tuple[np.ndarray, ...]) -> None:
        layout = self._layout
        self._numbers = tuple(np.array(array) for array in numbers)
        values = layout.assemble(numbers)
        self._scale = layout.equilibrate(values, float(numbers[-1]))
        values *= self._scale[layout.rows]
        values *= self._scale[layout.columns]
        self._balanced = layout.matrix(values)
        self._is_finite = bool(np.isfinite(values).all())
        self._positive = self._shifted.factor(values, self._shift) if self._is_finite else None
        self._pivoted_positive = functools.cache(
            # Enough to lift dependent rows clear of rounding, and little enough to refine away.
            functools.partial(
                self._factor_pivoted, max(precision.noise(_DOUBLE), precision.eps(numbers[0]))
            )
        )
        self._has_unlifted = functools.cache(self._factor_unlifted)

    def _factor_unlifted(self) -> bool:
        """Shifted rows need no lift, which swamps the eigenvalues of nearly dependent ones."""
        variables, values = self._layout.variables, self._balanced.data
        all_shifted = np.all(values[self._layout.diagonal[variables:]] < 0)
        return bool(all_shifted and self._unlifted.factor(values, 0 * self._shift) == variables)

    def _factor_pivoted(self, lift: float) -> int | None:
        added = self._layout.signed(0.01 * lift, lift)
        return self._pivoted.factor(self._balanced.data, added) if self._is_finite else None

    def has_minimum(self) -> bool:
        positive = self._pivoted_positive() if self._positive is None else self._positive
        return positive == self._layout.variables

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        rhs = self._scale * rhs
        solution, error = np.full(rhs.size, np.nan), np.inf
        if not np.isfinite(rhs).all():
            return solution
        if self._positive is not None:
            solution, error = self._refine(self._shifted.solve, rhs)
        if error > precision.solved(self._numbers[0]) and self._pivoted_positive() is not None:
            other, other_error = self._refine(self._pivoted.solve, rhs)
            solution, error = (solution, error) if error < other_error else (other, other_error)
            if error > precision.solved(self._numbers[0]) and self._has_unlifted():
                other, other_error = self._refine(self._unlifted.solve, rhs)
                solution = other if other_error < error / 2 else solution
        return self._scale * solution

    def _refine(self, solve: Callable[[Any], Any], rhs: np.ndarray) -> tuple[np.ndarray, float]:
        """A solution and its residual, relative to the right-hand side and to rounding.

        Plain refinement crawls along an eigenvalue below the shift. Combining the corrections
        so as to minimise the residual (Eisenstat, Elman and Schultz, 1983) does not.
        """
        solution = solve(rhs)
        residual = rhs - self._balanced @ solution
        size = _largest(rhs) + 1e-4 * _largest(solution)
        best, error, idle = solution, _largest(residual), 0
        earlier: list[tuple[np.ndarray, np.ndarray]] = []
        goal = precision.noise(self._numbers[0]) * size
        while error > goal and idle < 2 and len(earlier) < _MOST_REFINEMENTS:
            correction = solve(residual)
            image = self._balanced @ correction
            for old_correction, old_image in earlier:
                overlap = _dot(image, old_image)
                correction -= overlap * old_correction
                image -= overlap * old_image
            length = np.sqrt(_dot(image, image))
            earlier.append((correction / length, image / length))
            solution = solution + _dot(residual, image) / length**2 * correction
            residual = rhs - self._balanced @ solution
            # A slight gain is not taken: if the rows contradict each other it has a huge price.
            left, idle = _largest(residual), idle + 1
            if left < error / 2:
                best, error, idle = solution, left, 0
        return best, float(np.nan_to_num(error / size, nan=np.inf)) if size else 0.0


def _dot(a: np.ndarray, b: np.ndarray) -> float:
    # BLAS would start threads, which then spin while XLA needs the cores.
    return np.einsum("i,i", a, b)


def _largest(v: np.ndarray) -> float:
    return float(np.maximum(v.max(), -v.min()))
