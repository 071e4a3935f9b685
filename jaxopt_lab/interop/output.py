"""Reads numbers from what programs print, and refuses to guess."""

import codecs
import math
import re
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Literal, NamedTuple

import numpy as np

from jaxopt_lab.core.solver import is_count, require

_ORDINARY = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[edq][+-]?\d+)?"
_NUMBER = re.compile(_ORDINARY, re.IGNORECASE)
# Fortran drops the letter from an exponent of three digits, and the blank before a minus sign.
_BARE_EXPONENT = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})")
_GLUED = re.compile(r"[+-]?\d*\.\d+(?:[edq][+-]?\d+)?(?:-\d*\.\d+(?:[edq][+-]?\d+)?)+", re.I)
_REPEATED = re.compile(rf"(\d{{1,6}})\*({_ORDINARY})", re.IGNORECASE)
_INFINITE = re.compile(r"([+-]?)(?:inf|infinity|1\.#inf\d*)", re.IGNORECASE)
_UNDEFINED = re.compile(r"[+-]?(?:nan[qs]?|1\.#(?:ind|qnan|snan)\d*)", re.IGNORECASE)
_COLOUR = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")
_WRAPPER = re.compile(r"\b(?:np\.float\d+|array|Array|tensor)\(")
# Spreadsheets write a negative number this way, and programs a positive one.
_BRACKETED = re.compile(r"(?<!\w)\((\d*\.\d+)\)")
_WORD = re.compile(r"[^\s=:;,|()\[\]{}\"']+")
_UNIT = re.compile(r"\s*(?:\((?![\s(+\-.\d]*[\d.][,)\seEdD])[^()]*\)|\[[^\[\]\d]+[^\[\]]*\])")
_PLAIN = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": None, "\0": None})


class _Found(NamedTuple):
    """What one occurrence of a label gave: numbers, or what stood in their way."""

    line: int
    numbers: list[float]
    fault: str | None = None


@dataclass(frozen=True)
class Numbers:
    """Where in a program's output a result stands.

    Examples:
        >>> import jaxopt_lab as jl
        >>> print(jl.interop.Numbers("peak").read(b"Results\\r\\n peak (K) = 1.5D+03\\r\\n"))
        1500.0

    Attributes:
        label: The text before the numbers, or the heading of their column. Case and the amount of
            white space do not matter. None takes all lines that hold nothing but numbers.
        shape: The shape of the result, filled row by row. The count must match.
        file: The file to read, in the run's folder. None is the standard output.
        take: Which to take if the label, or a row of numbers, occurs more often than needed. By
            default that is an error unless all agree.
        decimal: The decimal mark.
    """

    label: str | None = None
    _: KW_ONLY
    shape: int | tuple[int, ...] = ()
    file: str | None = None
    take: Literal["first", "last"] | None = None
    decimal: Literal[".", ","] = "."

    def __post_init__(self) -> None:
        is_text = isinstance(self.label, str) and self.label.strip(" =:") != ""
        require(self.label is None or is_text, self, "label", "some text, or None")
        require(all(map(is_count, self.dimensions)), self, "shape", "a count or a tuple of them")
        require(self.take in (None, "first", "last"), self, "take", '"first", "last" or None')
        require(self.decimal in (".", ","), self, "decimal", '"." or ","')

    @property
    def dimensions(self) -> tuple[int, ...]:
        return tuple(self.shape) if isinstance(self.shape, tuple | list) else (self.shape,)

    def read(self, content: bytes | str) -> np.ndarray:
        """The result in the whole output. If it is unclear, `ValueError` names the cause."""
        text = decode(content) if isinstance(content, bytes) else content
        text = _BRACKETED.sub(r"<\1>", _COLOUR.sub("", text))
        text = _WRAPPER.sub("(", text).translate(_PLAIN)
        lines = re.split(r"\r*\n|\r", text)
        found = [self._rows(lines)] if self.label is None else list(self._occurrences(lines))
        if not found:
            hint = (
                ". If it heads a column, every row needs one plain number under each heading: no "
                'empty cells, text or thousands separators, and decimal="," for a decimal comma'
            )
            is_there = str(self.label).lower() in text.lower()
            raise ValueError(f"no number follows {self.label!r}{hint * is_there}")
        chosen = found[0 if self.take == "first" else -1]
        if self.take is None and any(f.numbers != chosen.numbers for f in found):
            raise ValueError(
                f"{self.label!r} occurs {len(found)} times with different values (first in line "
                f'{found[0].line}, last in line {chosen.line}). Use a longer label, or take="last"'
            )
        if chosen.fault is not None:
            raise ValueError(f"line {chosen.line}: {chosen.fault}")
        return np.reshape(chosen.numbers, self.dimensions)

    def _occurrences(self, lines: list[str]) -> Iterator[_Found]:
        words = str(self.label).strip(" =:").split()
        body = r"\s+".join(map(re.escape, words))
        label = re.compile(rf"(?<![\w.]){body}(?!\w)", re.IGNORECASE)
        for index, line in enumerate(lines):
            for match in label.finditer(line):
                found = self._after(lines, index, match)
                if found is not None:
                    yield found

    def _after(self, lines: list[str], index: int, match: re.Match[str]) -> _Found | None:
        """None if the label is merely mentioned here."""
        line, below = lines[index], lines[index + 1 :]
        rest = line[match.end() :]
        unit = _UNIT.match(rest)
        rest = rest[unit.end() :] if unit else rest
        rest = re.sub(r"^\s*\.{2,}(?=[\s=:])|^\.(?=\s)", " ", rest)
        words, assigns = self._words(rest), rest.lstrip(" \t\"'").startswith(("=", ":"))
        alone = not any(map(str.isalpha, line[: match.start()])) and not words
        if assigns or alone or (words and _numbers_in(words[0]) is not None):
            found = self._gather(index + 1, [rest, *below])
            return found if assigns or words or found.numbers else None
        return self._column(index + 1, line, match, below)

    def _gather(self, number: int, lines: list[str]) -> _Found:
        """The numbers from the start of `lines`, which may run on over lines of numbers."""
        size = math.prod(self.dimensions)
        numbers: list[float] = []
        for offset, line in enumerate(lines):
            row = self._row(line)
            if offset and row is None and not numbers and size > 1 and offset <= 2:
                continue  # A heading, or its underline.
            if (
                offset
                and (row is None or (not row and numbers))
                and not line.rstrip().endswith("]")
            ):
                break
            for word in self._words(line):
                values = _numbers_in(word)
                if values is None and len(numbers) < size:
                    return _Found(number + offset, [], _not_a_number(word))
                if values is None:
                    break
                numbers += values
            if offset == 0 and len(numbers) >= size:
                break
        return self._counted(number, numbers, lines[0], can_choose=not self._words(lines[0]))

    def _column(
        self, number: int, heading: str, match: re.Match[str], below: list[str]
    ) -> _Found | None:
        rows: list[list[float]] = []
        for offset, line in enumerate(below):
            row = self._row(line)
            if row:
                rows.append(row)
            elif bracketed := re.search(r"<\d*\.\d+>", line):
                return _Found(number + offset + 1, [], _not_a_number(bracketed[0]))
            elif rows and re.search(r"\*{3}|^\W*\d", line):
                return _Found(
                    number + offset + 1, [], f"the row {line.strip()!r} is not all numbers"
                )
            elif rows or offset >= 2:
                break
        if not rows:
            return None
        # Blank out units and a comment mark, which are not columns, keeping the positions.
        heading = re.sub(r"\([^()]*\)|\[[^\[\]]*\]|^\s*[#%!]", lambda m: "\0" * len(m[0]), heading)
        for cell in (r"[^;\t|]+", r"[^,]+", r"\S+(?: \S+)*", r"\S+"):
            cells = [c for c in re.finditer(cell, heading) if c[0].strip("\0 ")]
            own = [i for i, c in enumerate(cells) if c.start() <= match.start() < c.end()]
            is_whole = own and cells[own[0]][0].strip("\0 \"'") == match[0].split("(")[0].strip()
            if is_whole and all(len(row) == len(cells) for row in rows):
                return self._counted(number, [row[own[0]] for row in rows], "", can_choose=True)
        return None

    def _rows(self, lines: list[str]) -> _Found:
        numbers: list[float] = []
        first = 0
        for number, line in enumerate(lines, 1):
            row = self._row(line)
            if row is None and not any(map(str.isalpha, line)) and re.search(r"\d|^[\s*]+$", line):
                stars = re.fullmatch(r"\s*\*+\s*", line)
                if not stars or numbers:
                    return _Found(number, [], f"{line.strip()!r} is neither a heading nor numbers")
            if row:
                numbers, first = numbers + row, first or number
        if not numbers:
            raise ValueError("no line holds only numbers. Give the label that precedes the result")
        return self._counted(first, numbers, lines[first - 1], can_choose=True)

    def _counted(self, number: int, numbers: list[float], line: str, can_choose: bool) -> _Found:
        size = math.prod(self.dimensions)
        has_comma = self.decimal == "." and re.search(r"\d,\d", line)
        if len(numbers) > size and can_choose and self.take and not has_comma:
            numbers = numbers[:size] if self.take == "first" else numbers[-size:]
        if len(numbers) == size:
            return _Found(number, numbers)
        fault = f"expected {size} number{'s' * (size > 1)} but found {len(numbers)}"
        if has_comma:
            fault += f' in {line.strip()!r}. If the comma is a decimal mark, pass decimal=","'
        elif len(numbers) > size:
            fault += '. Give the whole shape, or take="last"' if can_choose else ". Give the shape"
        return _Found(number, [] if len(numbers) < size else numbers, fault)

    def _words(self, line: str) -> list[str]:
        if self.decimal == ",":
            # A point between digits might group thousands, so it must not pass for a number.
            line = re.sub(r"(?<=\d)\.(?=\d)", "_", line)
            line = re.sub(r"(?<=\d),(?=\d)", ".", line)
        return _WORD.findall(line)

    def _row(self, line: str) -> list[float] | None:
        """The numbers of a line that holds nothing else."""
        parts = [_numbers_in(word) for word in self._words(line)]
        if None in parts or re.search(r"\d:\d", line):
            return None
        return [number for part in parts for number in part or ()]


def decode(content: bytes) -> str:
    """Text in UTF-8, UTF-16 or UTF-32, or else in a code page that agrees with Windows-1252."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32", "replace")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


def _numbers_in(word: str) -> list[float] | None:
    word = re.sub(r"(?<=\d)\.$", "", word)
    if _NUMBER.fullmatch(word):
        return [_value(word)]
    if match := _BARE_EXPONENT.fullmatch(word):
        return [float(f"{match[1]}e{match[2]}")]
    if match := _REPEATED.fullmatch(word):
        return [_value(match[2])] * int(match[1])
    if _GLUED.fullmatch(word):
        return [_value(part) for part in _NUMBER.findall(word)]
    if match := _INFINITE.fullmatch(word):
        return [float(match[1] + "inf")]
    return [math.nan] if _UNDEFINED.fullmatch(word) else None


def _value(number: str) -> float:
    return float(re.sub("[dq]", "e", number.lower()))


def _not_a_number(word: str) -> str:
    if set(word) == {"*"}:
        return f"{word} stands for a number too wide for its field. Widen the program's format"
    if re.fullmatch(r"<\d*\.\d+>", word):
        return f"({word[1:-1]}) may be negative or not. Write it with a sign and no brackets"
    if "_" in word and _numbers_in(word.replace("_", "")) is not None:
        return f'{word.replace("_", ".")!r} has a point in it, which decimal="," does not allow'
    return f"{word!r} is not a number"
