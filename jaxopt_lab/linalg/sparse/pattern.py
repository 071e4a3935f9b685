"""Where the entries of a sparse matrix are."""

import hashlib
from typing import Any

import numpy as np


class Pattern:
    """Distinct positions in row-major order. It is static, and hashes and compares in no time."""

    def __init__(self, rows: Any, columns: Any, shape: tuple[int, int]) -> None:
        """Take positions in any order; repeated ones count once."""
        self.shape = (int(shape[0]), int(shape[1]))
        keys = np.sort(self._keys(rows, columns))
        keys = keys[np.diff(keys, prepend=-1) > 0]
        self.rows, self.columns = (v.astype(np.int32) for v in divmod(keys, max(shape[1], 1)))
        self._identity = self.shape, hashlib.blake2b(keys.tobytes(), digest_size=16).digest()

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._identity == other._identity

    def __repr__(self) -> str:
        return f"Pattern(shape={self.shape}, entries={self.size})"

    @property
    def size(self) -> int:
        return self.rows.size

    def locate(self, rows: Any, columns: Any) -> np.ndarray:
        """The indices of these positions, which must all belong to the pattern."""
        wanted = self._keys(rows, columns)
        return np.searchsorted(self._keys(self.rows, self.columns), wanted).astype(np.int32)

    def _keys(self, rows: Any, columns: Any) -> np.ndarray:
        return np.asarray(rows, np.int64) * self.shape[1] + np.asarray(columns, np.int64)


class NoUsefulPattern(Exception):
    """The derivative is dense, or cannot be shown not to be. The message says why."""
