"""The shipped experiments and presets, in a checkout or an installed wheel."""

import re
import shutil
from importlib import metadata
from pathlib import Path

from torchbnp.base.errors import InputError, suggestion

FOLDERS = ("experiments", "configs")


def shipped() -> dict[str, Path]:
    checkout = Path(__file__).parents[2]
    if (checkout / "pyproject.toml").is_file() and (checkout / FOLDERS[0]).is_dir():
        paths = [path for folder in FOLDERS for path in (checkout / folder).glob("*.yaml")]
    else:
        paths = [
            Path(str(file.locate())).resolve() for file in metadata.files("torchbnp") or () if file.suffix == ".yaml"
        ]
    return {path.stem: path for path in sorted(paths, key=lambda path: (FOLDERS.index(path.parent.name), path.stem))}


def listing() -> str:
    """Each under its title, or the first sentence of its opening comment."""
    lines = {
        folder: [heading] for folder, heading in zip(FOLDERS, ("Experiments:", "Presets, for --config:"), strict=True)
    }
    for name, path in shipped().items():
        text = path.read_text(encoding="utf-8")
        title = re.search(r"^title: (.*)", text, re.MULTILINE) or re.match(r"# (.*?)(\. |\.?\n)", text)
        simulated = " (simulated data)" if re.search(r"simulator:|simulated: true", text) else ""
        lines[path.parent.name].append(f"  {name:<22}{title[1] if title else ''}{simulated}")
    return "\n".join(line for group in lines.values() for line in group)


def copy_example(name: str, folder: Path) -> list[Path]:
    """With its data file, if it has one. Nothing is overwritten."""
    examples, name = shipped(), name.removesuffix(".yaml")
    if name not in examples:
        raise InputError(f"there is no example '{name}'; {suggestion(name, examples)}")
    path = examples[name]
    files = [path, *(file for file in path.parent.glob("*.csv") if file.name in path.read_text(encoding="utf-8"))]
    for file in files:
        if (folder / file.name).exists():
            raise InputError(f"{folder / file.name} exists; choose another folder with --out")
    folder.mkdir(parents=True, exist_ok=True)
    return [Path(shutil.copyfile(file, folder / file.name)) for file in files]
