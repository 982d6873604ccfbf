"""Reading a file of limited size, and writing one so that it is replaced whole or not at all."""

from __future__ import annotations

import contextlib
import os
import secrets
import shutil
from pathlib import Path
from typing import TypeAlias

from optdesign.errors import InputError

FilePath: TypeAlias = str | os.PathLike[str]

_PIECE = 2**20  # bytes


def as_path(path: FilePath) -> Path:
    """Return `path` as a `Path`, with a leading ``~`` expanded."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"Expected the name of a file, not {path!r:.60}.")
    return Path(os.path.expanduser(path))


def read_at_most(file: Path, most_bytes: int) -> bytes | None:
    """Return the content of a file, or None if it is larger than that."""
    if file.stat().st_size > most_bytes:
        return None
    # A pipe tells no size, and a single read would reserve memory for the whole limit.
    pieces, size = [], 0
    with file.open("rb") as stream:
        while size <= most_bytes and (piece := stream.read(_PIECE)):
            pieces.append(piece)
            size += len(piece)
    return b"".join(pieces) if size <= most_bytes else None


def write_atomically(path: FilePath, data: bytes) -> None:
    """Write `data` to `path`; if anything fails, an existing file is left as it was.

    A new file gets the usual permissions, an existing one keeps its own, and a symbolic link
    is followed.

    Parameters
    ----------
    path : str or path-like
        The file to write. Its folder must exist.
    data : bytes
        The whole content.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_atomically(f"{folder}/note.txt", b"12 runs")
    ...     pathlib.Path(folder, "note.txt").read_bytes()
    b'12 runs'
    """
    target = Path(os.path.realpath(as_path(path)))
    draft = target.parent / f".optdesign-{secrets.token_hex(8)}.tmp"
    try:
        check_target(target, path)
        with open(draft, "xb") as stream:
            if target.exists():
                shutil.copymode(target, draft)
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    except OSError as error:
        hint = " Close it if it is open elsewhere." if isinstance(error, PermissionError) else ""
        raise InputError(f"Cannot write {path}: {error.strerror or error}.{hint}") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def check_target(target: Path, path: FilePath) -> None:
    """Refuse a `target` that cannot be written; `path` is its name as the user gave it."""
    if not target.parent.is_dir():
        raise InputError(
            f"Cannot write {path}: the folder {target.parent} does not exist. Create it first."
        )
    if target.exists() and not target.is_file():
        kind = "a folder" if target.is_dir() else "not an ordinary file"
        raise InputError(f"Cannot write {path}: it is {kind}. Give the name of a file.")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"Cannot write {path}: the file is read-only. Choose another name.")
