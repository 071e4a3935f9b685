"""Reading numbers as programs print them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxopt_lab.interop import Numbers

REPORT = "Résumé of run 7\n\n peak (K) = 1.5D+03\n"
TABLE = "# step  time (s)  stress\n  ----  --------  ------\n 1  0.5  10.0\n 2  1.0  2.5E+01\n\nend"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(encoding, newline):
    assert Numbers("peak").read(REPORT.replace("\n", newline).encode(encoding)) == 1500


@pytest.mark.parametrize(
    ("where", "text", "right"),
    [
        (Numbers("f"), "f = 0.1234-100", 0.1234e-100),
        (Numbers("f", shape=2), "f = 1.0E+00-2.0E+00", [1, -2]),
        (Numbers("f", shape=3), "f = 2*0.5, 1.", [0.5, 0.5, 1]),
        (Numbers("f"), "f: \u22122.5 mm", -2.5),
        (Numbers("f"), "df = 1\nf = 2\nf2 = 3", 2),
        (Numbers("f"), '{"f": 1e-3, "g": 2}', 1e-3),
        (Numbers("f"), "f = np.float64(2.5)", 2.5),
        (Numbers("f"), "f = -Infinity", -np.inf),
        (Numbers("total  mass"), "\x1b[1mTOTAL MASS\x1b[0m ....... 12.5", 12.5),
        (Numbers("f", take="last"), "f = 3\nf = 2\n", 2),
        (Numbers("f", decimal=","), "f = 1,5", 1.5),
        (Numbers("u", shape=(2, 2)), "u\n 1 2\n 3 4\nend", [[1, 2], [3, 4]]),
        (Numbers("stress", shape=2), TABLE, [10, 25]),
        (Numbers("stress", take="last"), TABLE, 25),
        (Numbers("b"), "a,b\n1,2\n", 2),
        (Numbers(shape=2), "Results of case 3\n=======\n1.5\n2.5\n", [1.5, 2.5]),
    ],
)
def test_reads(where, text, right):
    np.testing.assert_array_equal(where.read(text), right)


@pytest.mark.parametrize(
    ("where", "text", "cause"),
    [
        (Numbers("f"), "f = 1,5", "decimal mark"),
        (Numbers("f", decimal=","), "f = 1.234,5", "has a point"),
        (Numbers("f"), "f = ********", "too wide"),
        (Numbers("f"), "f = 3\nf = 2", 'take="last"'),
        (Numbers("f", take="last"), "f = 3\nf = failed", "line 2: 'failed' is not a number"),
        (Numbers("f"), "f = 1 234.5", "expected 1 number but found 2"),
        (Numbers("f", shape=3), "f = 1 2\n", "expected 3 numbers but found 2"),
        (Numbers("f"), "f = (2.5)", "may be negative"),
        (Numbers("b", shape=2), "a,b\n1,(2.5)\n2,3.5", "line 2: .* may be negative"),
        (Numbers("b"), "a;b\n1;2,5", "decimal comma"),
        (Numbers("f"), "g = 1", "no number follows 'f'"),
        (Numbers(), "", "no line holds only numbers"),
    ],
)
def test_names_what_is_unclear(where, text, cause):
    with pytest.raises(ValueError, match=cause):
        where.read(text)


@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=5), st.sampled_from("EDd"))
def test_every_digit_survives(values, letter):
    text = "u =" + "".join(f" {value:.16E}".replace("E", letter) for value in values)
    assert Numbers("u", shape=len(values)).read(text).tolist() == values
