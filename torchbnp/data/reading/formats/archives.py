"""Finding the data file in a zip or tar archive. Nothing is written to disk."""

import io
import tarfile
import zipfile
from pathlib import PurePosixPath

from torchbnp.base.errors import InputError, suggestion
from torchbnp.data.reading.limits import MOST_BYTES

_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype", "xl/workbook.xml"}
_DATA_SUFFIXES = {".csv", ".tsv", ".tab", ".dat", ".txt", ".xlsx", ".xls", ".ods", ".parquet", ".rda", ".rds", ".rdata"}


def member_of(content: bytes, source: str, wanted: str | None) -> tuple[bytes, str] | None:
    """The data file's content, up to a byte past the limit, and its name. None if this is no archive."""
    if content[257:262] == b"ustar":
        with tarfile.open(fileobj=io.BytesIO(content)) as tar:
            name = _choose([entry.name for entry in tar if entry.isfile()], source, wanted)
            return (tar.extractfile(name) or io.BytesIO()).read(MOST_BYTES + 1), name
    if content.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if not _WORKBOOK_PARTS & set(archive.namelist()):
                name = _choose([entry.filename for entry in archive.infolist() if not entry.is_dir()], source, wanted)
                with archive.open(name) as file:
                    return file.read(MOST_BYTES + 1), name
    return None


def _choose(names: list[str], source: str, wanted: str | None) -> str:
    paths = {name: PurePosixPath(name.casefold()) for name in names}
    paths = {name: path for name, path in paths.items() if not path.name.startswith(".")}
    if named := [
        name for name, path in paths.items() if (wanted or "").casefold() in (str(path), path.name, path.stem)
    ]:
        return named[0]
    likely = [
        name
        for name, path in paths.items()
        if _DATA_SUFFIXES & set(path.suffixes)
        and not path.name.startswith(("readme", "license", "licence", "disclaimer"))
    ]
    if len(found := likely or list(paths)) == 1:
        return found[0]
    if not found:
        raise InputError(f"{source} is an archive with no file in it")
    if wanted:
        raise InputError(f"{source} has no file '{wanted}'; {suggestion(wanted, found)}")
    raise InputError(f"{source} holds several files; set data.table to one of: {', '.join(found[:20])}")
