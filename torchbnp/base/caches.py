"""Keeping caches out of a home folder that cannot be written, as on many clusters."""

import getpass
import os
import tempfile
from pathlib import Path

# Each variable, with where under the home folder its cache goes by default. Numba, Warp and Pooch follow the first.
CACHES = {"XDG_CACHE_HOME": ".cache", "MPLCONFIGDIR": ".config/matplotlib"}


def redirect_unwritable_caches() -> None:
    """Before those libraries are imported. A variable that the user has set stands."""
    home = Path(os.path.expanduser("~"))  # noqa: PTH111 (Path.home raises for a user who has none)
    blocked = [name for name, default in CACHES.items() if name not in os.environ and not _writable(home / default)]
    if blocked:
        scratch = _private_scratch()
        os.environ.update({name: str(scratch / name.lower()) for name in blocked})


def _writable(folder: Path) -> bool:
    nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    return folder.is_absolute() and nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)


def _private_scratch() -> Path:
    """The same for every job if it can be, so that kernels compile once. Caches hold code, so none is shared."""
    user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    folder = Path(tempfile.gettempdir()) / f"torchbnp-{user}"
    if not os.path.lexists(folder):
        folder.mkdir(0o700, exist_ok=True)
    found = folder.lstat()
    is_private = found.st_uid == user and not found.st_mode & 0o077
    return folder if is_private else Path(tempfile.mkdtemp(prefix="torchbnp-"))
