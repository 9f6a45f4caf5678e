"""Finding users' own models, components and weights. Imports nothing slow.

Only the command line or the user's program names code. Settings and stored runs name a `kind`, which is looked up among
the classes already defined and the entry points of installed packages.
"""

import importlib
import importlib.util
import sys
import traceback
import zlib
from collections.abc import Iterable, Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

from torchbnp.base.errors import InputError, suggestion
from torchbnp.base.options import Options

ENTRY_POINTS = "torchbnp.extensions"  # each is named after the kind that it defines

_files: dict[str, Path] = {}  # by module name, of those imported by their paths


def import_source(source: str) -> str:
    """Run a Python file, or import a module. Returns a name for it that holds in any working folder."""
    is_file = source.endswith(".py") or Path(source).name != source
    if is_file and not Path(source).is_file():
        raise InputError(f"--import {source}: there is no such file")
    try:
        if is_file:
            return str(_import_file(Path(source).resolve()))
        return importlib.import_module(source).__name__
    except Exception as error:
        raise InputError(f"--import {source} failed{_place_of(error)}: {type(error).__name__}: {error}") from error


def defined_kinds(base: type[Any]) -> dict[str, type[Any]]:
    """The subclasses that give `kind` a default. Of two with one name the later counts, as in a notebook."""
    found, pending = {}, base.__subclasses__()
    for subclass in pending:
        pending += subclass.__subclasses__()
        if isinstance(kind := subclass.model_fields["kind"].default, str):
            found[kind] = subclass
    return found


def find_kind(base: type[Any], kind: object) -> type[Any] | None:
    if not isinstance(kind, str):
        return None
    if kind not in defined_kinds(base):
        for entry in metadata.entry_points(group=ENTRY_POINTS, name=kind):
            try:
                entry.load()
            except Exception as error:
                raise InputError(f"the installed kind '{kind}' ({entry.value}) failed to load: {error}") from error
    return defined_kinds(base).get(kind)


def unknown_kind(kind: object, known: Iterable[str]) -> str:
    return (
        f"unknown kind {kind!r}; {suggestion(str(kind), known)}\n"
        "If it is your own, define it first, or give the command --import FILE_OR_MODULE"
    )


def sources_of(settings: Options) -> list[str]:
    """Where the user's own classes among these settings were defined, to tell whoever opens the run."""
    modules = {type(each).__module__ for each in _nested(settings)}
    return sorted(_source_of(name) for name in modules if name.partition(".")[0] != "torchbnp")


def _import_file(path: Path) -> Path:
    name = f"{path.stem}_{zlib.crc32(bytes(path)):08x}".replace(".", "_")  # many files are called model.py
    spec = importlib.util.spec_from_file_location(name, path)
    if spec is None or spec.loader is None:
        raise ImportError("its name should end in .py")
    if name in _files:
        return path
    sys.path.append(str(path.parent))  # so that it can import its neighbours
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    _files[name] = path
    return path


def _source_of(module: str) -> str:
    if module == "__main__":
        return getattr(sys.modules[module], "__file__", "the notebook that made it")
    return str(_files.get(module, module))


def _nested(value: Any) -> Iterator[Options]:
    if isinstance(value, Options):
        yield value
        value = dict(value)
    for each in value.values() if isinstance(value, Mapping) else ():
        yield from _nested(each)


def _place_of(error: Exception) -> str:
    """The line of the imported module that was running."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.name == "<module>"]
    return f" at {frames[0].filename}, line {frames[0].lineno}" if frames else ""
