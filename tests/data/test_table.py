"""Files as people save them."""

import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rdata
from hypothesis import given
from hypothesis import strategies as st

from torchbnp.base.errors import InputError
from torchbnp.data.reading import limits
from torchbnp.data.reading.formats.spreadsheets import write_csv
from torchbnp.data.reading.layout import grid
from torchbnp.data.reading.reader import read_table
from torchbnp.data.reading.settings import Reading

COLUMNS = ["year", "length"]
CLEAN = pd.DataFrame({"year": [2000, 2001], "length": [31.5, np.nan]})


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


SAME_TABLE = {
    "plain": b"year,length\n2000,31.5\n2001,\n",
    "Excel's UTF-8": b"\xef\xbb\xbfyear,length\r\n2000,31.5\r\n2001,NA\r\n,\r\n",
    "Excel's Unicode text": "year\tlength\r\n2000\t31.5\r\n2001\t#N/A\r\n".encode("utf-16"),
    "UTF-16 with no mark": "year,length\n2000,31.5\n2001,\n".encode("utf-16-be"),
    "a code page": b"year,length,place\n2000,31.5,Troms\xf8\n2001,,\n\x1a",
    "decimal commas": b"sep=;\nyear;length\n2000;31,5\n2001;.\n",
    "quoted decimal commas": b'year,length\n2000,"31,5"\n2001,\n',
    "thousands": b'year,length\n"2,000.0",31.5\n"2,001",\n',
    "R's write.csv": b'"","year","length"\n"1",2000,31.5\n"2",2001,NA\n',
    "R's write.table": b'"year" "length"\n"1" 2000 31.5\n"2" 2001 NA\n',
    "aligned": b"Fish of the year\n  year   length \n  2000     31.5\n  2001        .  \nSource: the survey of 2002\n",
    "a title and loose headers": b"Survey of fish\n\n Year , LENGTH ,\n2000, 31.5\n\n2001.0,n/a,",
    "notes": b"year,length\n2000,31.5\n2001,\n,\nSource: a survey,\nLengths in cm, to the half, at sea\nunchecked,\n",
    "a total": b"id,year,length\na,2000,31.5\nb,2001,\nTotal,,31.5\n",
    "old Mac line ends": b"year,length\r2000,31.5\r2001,\r",
    "gzip": gzip.compress(b"year,length\n2000,31.5\n2001,\n"),
    "Parquet": CLEAN.to_parquet(),
    "Parquet with an index": CLEAN.set_index("year").to_parquet(),
    "xlsx": workbook(
        about=[["Fish"]], fish=[["Fish"], [], [None, "Year", "length"], [None, 2000, 31.5], [None, "2001"]]
    ),
}


def table_of(tmp_path, content, columns=COLUMNS, **reading):
    (tmp_path / "fish").write_bytes(content)
    return read_table(tmp_path / "fish", columns, Reading(**reading))


def read(tmp_path, content, **reading):
    table = table_of(tmp_path, content, **reading)
    return [table.numbers(name) for name in COLUMNS]


@pytest.mark.parametrize("form", SAME_TABLE)
def test_files_as_people_save_them(tmp_path, form):
    np.testing.assert_array_equal(read(tmp_path, SAME_TABLE[form]), CLEAN.T)


def test_r_files(tmp_path):
    rdata.write_rds(tmp_path / "one.rds", CLEAN)
    rdata.write_rda(tmp_path / "two.rda", {"other": pd.DataFrame({"x": [1.0]}), "fish": CLEAN})
    for name in ("one.rds", "two.rda"):
        np.testing.assert_array_equal(read(tmp_path, (tmp_path / name).read_bytes()), CLEAN.T)


def test_what_is_not_data_is_counted(tmp_path):
    findings = table_of(tmp_path, b"Fish\n" + SAME_TABLE["notes"]).findings
    assert findings.skipped == {"title lines": 1, "empty lines": 1, "closing notes": 3}
    assert "from line 6 on were taken as notes, not data: 'Source: a survey'" in findings.warnings[0]


@pytest.mark.parametrize(
    ("name", "encoding"), [("Länge", "cp1252"), ("Länge", "mac_roman"), ("długość", "cp1250"), ("体長", "cp932")]
)
def test_the_wanted_names_show_the_code_page(tmp_path, name, encoding):
    table = table_of(tmp_path, f"year;{name}\n2000;3\n".encode(encoding), ["year", name])
    assert table.numbers(name).tolist() == [3]
    assert table.findings.warnings == []


def test_a_guessed_code_page_is_named(tmp_path):
    assert "read as cp1252" in table_of(tmp_path, SAME_TABLE["a code page"]).findings.warnings[0]


@pytest.mark.parametrize(
    ("cell", "reading", "value"),
    [
        ("1,234", {"decimal": "."}, 1234),
        ("1,234", {"decimal": ","}, 1.234),
        ("1.234,5", {}, 1234.5),
        ("1 234,5", {}, 1234.5),
        ("−2e3", {}, -2000),
        ("-999,0", {"missing": -999}, np.nan),
        ("Lost", {"missing": {"LENGTH": ["lost"]}}, np.nan),
        ("-999", {"missing": {"year": [-999]}}, -999),
    ],
)
def test_numbers_and_codes(tmp_path, cell, reading, value):
    np.testing.assert_array_equal(read(tmp_path, f"year;length\n2000;{cell}\n".encode(), **reading)[1], [value])


def far_cell():
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"] = book.active["XFD1048576"] = "year"
    book.save(file)
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"year,length\n2000,31\n\n2001,long\n", "line 4, column 'length': 'long' is not a finite number"),
        (b"year,length\n2000,31,5\n", "line 2: 3 cells, but the header has 2"),
        (b"year,age,length\n2000,3,31\n2001,4\n", "line 3: 2 cells"),
        (b"year,length\n2000,31\nabout 2001,32\n", "line 3, column 'year'"),
        (b'year,length\n2000,"1,234"\n', "decimal mark or a thousands separator; set data.decimal"),
        (b"year;length\n2000;31,5\n2001;31.5\n", "set data.decimal"),
        (b"year;length;mass\n2000;1.234;0,5\n", "line 2, column 'length'.*set data.decimal"),
        (b'year,length\n2000,"31\n2001,4\n', "quotation mark"),
        (b"year,length,length\n2000,1,2\n", "2 columns named 'length'"),
        (b"year,len\n2000,1\n", "no column 'length'; did you mean 'len'"),
        (b"Fish\nyears;lengths\n2000;1\n2001;2\n", "did you mean 'years'"),
        (b"\x89PNG\0\0\0\x01\x02\x03", "is not text"),
        (b"PK\x03\x04\x00\x00", "as a workbook or an archive; it may be damaged"),
        (CLEAN.to_parquet()[:-20], "as Parquet"),
        (workbook(a=[COLUMNS], b=[COLUMNS]), "set data.table to one of: a, b"),
        (workbook(fish=[COLUMNS, [], [2000, "?"]]), "sheet 'fish', row 3, column 'length'"),
        (far_cell(), "more than the limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_explained(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_a_workbooks_errors_are_reported(tmp_path):
    table = table_of(tmp_path, workbook(fish=[COLUMNS, [2000, "#DIV/0!"], [2001, 1.234]]))
    assert "from B2 on, hold an error" in table.findings.warnings[0]
    np.testing.assert_array_equal(table.numbers("length"), [np.nan, 1.234])


def test_size_limits(tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(limits.MOST_BYTES + 1)
    with pytest.raises(InputError, match="limit of 500 MB"):
        read_table(tmp_path / "huge.csv", COLUMNS)
    monkeypatch.setattr(limits, "MOST_BYTES", 10_000)
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", " " * 20_000)
    for content in (gzip.compress(b" " * 20_000), packed.getvalue()):
        with pytest.raises(InputError, match="unpacks to more"):
            read(tmp_path, content)


@given(
    st.lists(st.floats(allow_infinity=False, allow_nan=False) | st.just(np.nan), min_size=1, max_size=90),
    st.sampled_from(";\t|,"),
    st.sampled_from(".,"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["", "Fish, by length; all years", "# saved at sea"]),
)
def test_any_way_of_saving_gives_the_same_bits(tmp_path_factory, values, delimiter, decimal, encoding, end, remark):
    frame = pd.DataFrame({"year": range(len(values) + 1), "length": [0.5, *values]})
    body = frame.to_csv(index=False, sep=delimiter, decimal=decimal, lineterminator=end)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(grid, "ROWS_PER_BLOCK", 7)
        found = read(tmp_path_factory.getbasetemp(), (remark + end + body + end + remark).encode(encoding))
    np.testing.assert_array_equal(found, frame.T)


@given(st.sampled_from(list(SAME_TABLE.values())), st.integers(0, 10_000), st.binary(max_size=6))
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, content, place, noise):
    place %= len(content)
    try:
        years, lengths = read(tmp_path_factory.getbasetemp(), content[:place] + noise + content[place + 3 :])
    except InputError as error:
        assert "fish" in str(error)
    else:
        assert len(years) == len(lengths)


def test_text_that_a_spreadsheet_would_evaluate_is_written_inert(tmp_path):
    write_csv(pd.DataFrame({"=name": ["=1+1", "@a", "-b", "-1", "c"], "value": -1.5}), tmp_path / "table.csv")
    written = pd.read_csv(tmp_path / "table.csv")
    assert written.to_dict("list") == {"'=name": ["'=1+1", "'@a", "'-b", "-1", "c"], "value": [-1.5] * 5}
