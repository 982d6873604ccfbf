"""Reading the text of a problem file or a saved result."""

from __future__ import annotations

import json

from optdesign._util.memory import require_memory
from optdesign.errors import InputError, nearest
from optdesign.tables.atomic import FilePath, as_path, read_at_most

_BYTES_OF_A_BYTE = 10  # as text, as Python's numbers, and as text again for the checksum


def read_document(path: FilePath, most_bytes: int) -> str:
    """Return the text of a Unicode file with plain line ends; other bytes become U+FFFD."""
    file = as_path(path)
    try:
        data = read_at_most(file, most_bytes)
    except FileNotFoundError:
        beside = [each.name for each in file.parent.glob("*") if each.suffix == file.suffix]
        raise InputError(f"There is no file {path}.{nearest(file.name, beside)}") from None
    except OSError as error:
        reason = "it is a folder" if file.is_dir() else error.strerror or error
        raise InputError(f"Cannot read {path}: {reason}.") from None
    if data is None:
        raise InputError(f"{path} is too large: the limit is {most_bytes // 10**6:,} MB.")
    require_memory(_BYTES_OF_A_BYTE * len(data), f"Opening {path}", "Open it on a larger machine.")
    text = data.decode(json.detect_encoding(data), "replace")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
