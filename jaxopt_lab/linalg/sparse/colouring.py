"""Groups of columns, or of rows, that one pass of differentiation can evaluate together.

asdex colours the pattern. One full row would give every column its own colour, so the few long
rows are split off first and evaluated by reverse passes (or, in a Hessian, read by symmetry).
"""

from typing import Any

import numpy as np

from jaxopt_lab.linalg.sparse.algebra import Colouring
from jaxopt_lab.linalg.sparse.pattern import NoUsefulPattern, Pattern
from jaxopt_lab.linalg.sparse.third_party import asdex

# A reverse pass costs about two forward passes, and using both modes adds to the compile time.
_REVERSE_COST, _BOTH_MODES_COST = 2, 4


def of_jacobian(pattern: Pattern, most_passes: int) -> Colouring:
    (m, n), rows, columns = pattern.shape, pattern.rows, pattern.columns
    lengths = np.bincount(rows, minlength=m)

    def passes(longest: int) -> int:
        """A lower bound, if rows longer than this are evaluated in reverse mode."""
        reverse = np.bincount(columns[lengths[rows] > longest]).max(initial=0)
        return longest + _REVERSE_COST * reverse + _BOTH_MODES_COST * bool(longest and reverse)

    longest = min(_thresholds(lengths), key=passes)
    _require_few(passes(longest), _REVERSE_COST * most_passes)
    is_long = lengths[rows] > longest
    forward = _colour(asdex.color_cols, pattern, ~is_long, columns, n)
    reverse = _colour(asdex.color_rows, pattern, is_long, rows, m)
    offset = (forward.max(initial=-1) + 1) * m
    places = np.where(is_long, offset + reverse[rows] * n + columns, forward[columns] * m + rows)
    colouring = Colouring(pattern, forward, reverse, places)
    _require_few(colouring.passes, most_passes)
    return colouring


def of_hessian(pattern: Pattern, most_passes: int) -> Colouring:
    """A star colouring (Gebremedhin, Manne and Pothen, 2005) of a symmetric pattern."""
    n, rows, columns = pattern.shape[0], pattern.rows, pattern.columns
    lengths = np.bincount(rows, minlength=n)
    passes = lambda longest: longest + np.count_nonzero(lengths > longest)
    longest = min(_thresholds(lengths), key=passes)
    _require_few(passes(longest), 2 * most_passes)
    is_long = lengths > longest
    colours = _colour(asdex.color_symmetric, pattern, ~is_long[rows] & ~is_long[columns], rows, n)
    colours[is_long] = colours.max(initial=-1) + 1 + np.arange(np.count_nonzero(is_long))
    # An entry is read in its own row if no other of its colour is there, else in its mirror's.
    own, mirror = colours[columns] * n + rows, colours[rows] * n + columns
    _, group, counts = np.unique(own, return_inverse=True, return_counts=True)
    is_alone = (counts[group] == 1) & (colours[columns] >= 0)
    places = np.where(is_alone, own, mirror)
    # Both halves of a pair come from one place, so that the matrix is symmetric to the last bit.
    places = np.where(rows <= columns, places, places[pattern.locate(columns, rows)])
    colouring = Colouring(pattern, colours, np.full(n, -1), places)
    _require_few(colouring.passes, most_passes)
    return colouring


def _thresholds(lengths: np.ndarray) -> list[int]:
    """The lengths worth trying as the longest of a short row: zero, and the largest per octave."""
    distinct = np.unique(np.r_[0, lengths])
    octaves = np.ceil(np.log2(distinct + 0.5))
    return distinct[np.diff(octaves, append=np.inf) > 0].tolist()


def _colour(
    method: Any, pattern: Pattern, kept: np.ndarray, owners: np.ndarray, count: int
) -> np.ndarray:
    """Colours for the `kept` entries; -1 for a row or column that owns none of them."""
    colours = np.full(count, -1, np.int64)
    if kept.any():
        part = asdex.SparsityPattern.from_coo(
            pattern.rows[kept], pattern.columns[kept], pattern.shape
        )
        colours[owners[kept]] = method(part)[0][owners[kept]]
    return colours


def _require_few(passes: int, most: int) -> None:
    if passes > most:
        raise NoUsefulPattern("the derivatives would take too many passes to evaluate")
