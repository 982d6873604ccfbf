"""Reading the text of a problem file or a saved result."""

from __future__ import annotations

import json

from optdesign.errors import InputError, nearest
from optdesign.files.atomic import FilePath, as_path


def read_document(path: FilePath, most_bytes: int) -> str:
    """Return a file's text, in UTF-8, UTF-16 or UTF-32, with plain line ends."""
    file = as_path(path)
    try:
        with open(file, "rb") as stream:
            data = stream.read(most_bytes + 1)
    except FileNotFoundError:
        beside = [each.name for each in file.parent.glob("*") if each.suffix == file.suffix]
        raise InputError(f"There is no file {path}.{nearest(file.name, beside)}") from None
    except OSError as error:
        reason = "it is a folder" if file.is_dir() else error.strerror or error
        raise InputError(f"Cannot read {path}: {reason}.") from None
    if len(data) > most_bytes:
        raise InputError(f"{path} is too large: the limit is {most_bytes // 10**6:,} MB.")
    encoding = json.detect_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = error.object[: error.start].decode(error.encoding, "replace").count("\n") + 1
        raise InputError(
            f"{path}, line {line}: this is not Unicode text. If the file is the right one, "
            "save it as UTF-8."
        ) from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
