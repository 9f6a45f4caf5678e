"""Builds the manual as a site in build/site. A failing notebook or any warning fails the build."""

import base64
import shutil
import sys
import tempfile
from pathlib import Path

import nbformat
from joblib import Parallel, delayed
from jupyter_client import AsyncKernelManager
from nbclient import NotebookClient
from sphinx.cmd.build import build_main

from docs.site.reference import api_page, bibliography_page, keys_page

ROOT = Path(__file__).parents[2]
SOURCE, SITE = ROOT / "build" / "site_source", ROOT / "build" / "site"
LINKED = ["CITATION.cff", "CONTRIBUTING.md", "LICENSE", "configs", "docs", "examples", "experiments"]


def copy_pages() -> None:
    """In the checkout's layout, so that the same links work in both. The README is the first page."""
    shutil.rmtree(SOURCE, ignore_errors=True)
    SOURCE.mkdir(parents=True)
    for name in LINKED:
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, SOURCE / name)
    contents = Path(__file__).with_name("contents.txt").read_text()
    (SOURCE / "index.md").write_text(f"{(ROOT / 'README.md').read_text()}\n{contents}")
    for page in SOURCE.rglob("*.md"):
        page.write_text(page.read_text().replace("README.md", "index.md"))


def run_notebook(path: Path) -> str:
    """Returns its part of the gallery."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        manager = AsyncKernelManager(transport="ipc", ip=str(Path(folder) / "kernel"))  # so that no port is opened
        client = NotebookClient(notebook, km=manager, timeout=1800, resources={"metadata": {"path": folder}})
        client.execute(cleanup_kc=True)
    nbformat.write(notebook, path)
    title = notebook.cells[0].source.splitlines()[0].removeprefix("# ")
    part = f"## [{title}](notebooks/{path.name})\n"
    outputs = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])]
    for number, image in enumerate(each["image/png"] for each in outputs if "image/png" in each):
        path.with_name(name := f"{path.stem}-{number}.png").write_bytes(base64.b64decode(image))
        part += f"\n![{title}](notebooks/{name})\n"
    return part


def main() -> int:
    copy_pages()
    pages = SOURCE / "docs"
    notebooks = sorted(pages.glob("notebooks/*.ipynb"))
    parts = Parallel(n_jobs=2, prefer="threads")(delayed(run_notebook)(path) for path in notebooks)
    (pages / "gallery.md").write_text("\n".join(["# Gallery\n", *parts]))
    (pages / "api.md").write_text(api_page())
    (pages / "keys.md").write_text(keys_page())
    (pages / "bibliography.md").write_text(bibliography_page())
    return build_main(["--fail-on-warning", "-qE", "-c", str(Path(__file__).parent), str(SOURCE), str(SITE)])


if __name__ == "__main__":
    sys.exit(main())
