"""Arrow splits the regular stretches of a long file, and must give what Python's reader gives."""

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchbnp.base.errors import InputError
from torchbnp.data.reading import limits
from torchbnp.data.reading.formats import delimited, lines
from torchbnp.data.reading.table import Findings

ODD_ROWS = [
    ["", "", ""], [""], ["# a remark"], ["#5", "1", "2"], ['"two\nlines"', "1", "2"], ['5" nail', "1", "2"],
    ["short", "1"], ["a", "1", "2", "extra"], ["a", "1", "2", ""], ['"a"b', "1", "2"], [' "a"', " 1", "2 "],
    ['"say ""no"", é"', "", "2"],
]  # fmt: skip


def outcome(text, rows_at_each_end):
    findings = Findings()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lines, "STRETCH", 200)
        patch.setattr(lines, "ROWS_AT_EACH_END", rows_at_each_end)
        try:
            frame = delimited.delimited_frame(text, "file", ["name", "x", "y"], None, findings)
        except InputError as error:
            return str(error)
    return frame.map(str.strip).to_dict("split"), findings


@given(
    st.dictionaries(st.integers(10, 60), st.sampled_from(ODD_ROWS), max_size=3),
    st.sampled_from(",;\t| "),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["{}", '"{}"']),
    st.sampled_from([[], [""]]),
)
def test_both_readers_agree(odd, delimiter, ending, quoted, trailing):
    rows = [odd.get(n, [quoted.format(f"fish{n}"), str(n), f"{n / 7:.2f}", *trailing]) for n in range(80)]
    text = "".join(delimiter.join(row) + ending for row in [["name", "x", "y"], *rows])
    assert outcome(text, rows_at_each_end=5) == outcome(text, rows_at_each_end=1000)


def test_only_the_stretch_with_an_odd_line_is_left_to_python(monkeypatch):
    monkeypatch.setattr(lines, "STRETCH", 1000)
    text = "a,1\n" * 3000 + "\n" + "a,1\n" * 3000
    pieces = list(lines.split_rows(lines.Lines(text), ","))
    assert sum(len(piece) for piece in pieces if isinstance(piece, pd.DataFrame)) > 4500


def test_too_many_cells_are_refused_before_any_row_is_split(monkeypatch):
    for module in (limits, delimited):
        monkeypatch.setattr(module, "MOST_CELLS", 1000)
    with pytest.raises(InputError, match="limit of 1,000 cells"):
        delimited.delimited_frame('x,y\n1,2\n3,"4"5\n' + "1,2\n" * 600, "file", ["x", "y"], None, Findings())
    assert len(delimited.delimited_frame("x,y\n" + "1,2\n\n" * 300, "file", ["x", "y"], None, Findings())) == 300
