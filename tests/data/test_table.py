import numpy as np
import pytest

from torchbnp.data.table import read_table
from torchbnp.errors import InputError

COLUMNS = ["year", "length"]

SAME_TABLE = {
    "plain": b"year,length\n2000,31.5\n2001,\n",
    "Excel's UTF-8": b"\xef\xbb\xbfyear,length\r\n2000,31.5\r\n2001,NA\r\n,\r\n",
    "Excel's Unicode text": "year\tlength\r\n2000\t31.5\r\n2001\t#N/A\r\n".encode("utf-16"),
    "decimal commas": b"year;length\n2000;31,5\n2001;.\n",
    "R's write.csv": b'"","year","length"\n"1",2000,31.5\n"2",2001,NA\n',
    "a title and loose headers": b"Survey of fish\n\n Year , LENGTH ,\n2000, 31.5\n\n2001.0,n/a,",
    "old Mac line ends": b"year,length\r2000,31.5\r2001,\r",
}


def read(tmp_path, content):
    (tmp_path / "fish.csv").write_bytes(content)
    table = read_table(tmp_path / "fish.csv", COLUMNS)
    return [table.numbers(name) for name in COLUMNS]


@pytest.mark.parametrize("form", SAME_TABLE)
def test_files_as_people_save_them(tmp_path, form):
    np.testing.assert_array_equal(read(tmp_path, SAME_TABLE[form]), [[2000, 2001], [31.5, np.nan]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"year,length\n2000,31\n\n2001,long\n", "line 4, column 'length': 'long' is not a finite number"),
        (b"year,length\n2000,31,5\n", "line 2: 3 cells, but the header has 2"),
        (b'year,length\n2000,"1,234"\n', "decimal mark or a thousands separator"),
        (b'year,length\n2000,"31\n2001,4\n', "quotation mark"),
        (b"year,length,Length\n2000,1,2\n", "2 columns named 'length'"),
        (b"year,len\n2000,1\n", "no column 'length'; did you mean 'len'"),
        (b"year,length,place\n2000,1,Troms\xf8\n", "line 2: the text is not UTF-8"),
        (b"PK\x03\x04\x00\x00", "CSV UTF-8"),
    ],
)
def test_a_bad_file_is_explained(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)
