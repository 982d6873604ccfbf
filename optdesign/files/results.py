"""Saving and loading results, as versioned JSON with a checksum.

`saved_results` and the modules beneath it turn a result into plain data. This one puts the data
in a file, and tells a newer, damaged or foreign file from a sound one.
"""

from __future__ import annotations

import hashlib
import json
from typing import Any

from optdesign._util.version import __version__
from optdesign.errors import InputError, OptDesignError, OutOfMemory
from optdesign.files.documents import read_document
from optdesign.files.saved_results import dump_result, read_result
from optdesign.result import Result
from optdesign.tables.atomic import FilePath, write_atomically

FORMAT = 2
_KIND = "optdesign result"
_MOST_BYTES = 10**9
# What data of the wrong shape can raise on its way through the constructors.
_MISSHAPEN = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError)


def save(result: Result, path: FilePath) -> None:
    """Write a result and its problem to a file, which is replaced whole or not at all.

    Parameters
    ----------
    result : Result
    path : str or path-like

    Examples
    --------
    >>> import optdesign as od
    >>> save(od.Problem(od.Model("a + b*x", factors=["x"]), {"x": (-1, 1)}).solve(), "line.json")
    """
    if not isinstance(result, Result):
        raise InputError(
            f"Only a result can be saved, not a {type(result).__name__}. "
            "For a design, use design.write(path) or problem.verify(design).save(path)."
        )
    header = {"kind": _KIND, "format": FORMAT, "written_by": f"optdesign {__version__}"}
    content = header | dump_result(result)
    text = _lay_out(content | {"checksum": checksum(content)}) + "\n"
    if len(text) > _MOST_BYTES:
        raise InputError(
            f"Cannot save {path}: it would exceed {_MOST_BYTES // 10**6:,} MB. "
            "Use result.design.write(path) for the design alone."
        )
    write_atomically(path, text.encode("ascii"))


def load(path: FilePath) -> Result:
    """Read a result that `Result.save` wrote. Nothing is solved again, and no code is run.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    Result
        With its `problem`, which can verify the design or be solved again.

    Raises
    ------
    OptDesignError
        If the file is damaged, was edited, has a newer format or is not a saved result.

    Examples
    --------
    >>> import optdesign as od
    >>> od.Problem(od.Model("a + b*x", factors=["x"]), {"x": (-1, 1)}).solve(n=4).save("line.json")
    >>> od.load("line.json").design.counts
    array([2, 2])
    """
    content = _parse(read_document(path, _MOST_BYTES), path)
    try:
        if content.pop("checksum", None) == checksum(content):
            return read_result(_migrated(content))
    except OutOfMemory:
        raise
    except OptDesignError as error:
        raise InputError(f"{path} is damaged. {error}") from None
    except _MISSHAPEN as error:
        fault = (
            f"{error} is missing" if isinstance(error, KeyError) else "a part has the wrong form"
        )
        raise InputError(f"{path} is damaged: {fault}. Restore it from a copy.") from error
    raise InputError(
        f"{path} was edited or damaged after it was saved: its checksum does not match, so its "
        "bound may not belong to its design. Restore it from a copy. To judge a changed design, "
        "use problem.verify(design)."
    )


def _migrated(content: dict[str, Any]) -> dict[str, Any]:
    """Bring the content of an earlier format up to date."""
    if content["format"] == 1:  # it holds no proofs
        content["certificate"] |= {"proved": False, "proved_bound": 0.0}
    return content


def checksum(content: dict[str, Any]) -> str:
    """Return the digest of the content, which spacing and the order of keys do not change."""
    text = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return "sha256:" + hashlib.sha256(text.encode()).hexdigest()


def _parse(text: str, path: FilePath) -> dict[str, Any]:
    """Return the content of a file that claims to be a result in a known format."""
    foreign = InputError(f"{path} is not a saved result. Open a file that result.save(path) wrote.")
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        if text.strip() and not text.lstrip().startswith("{"):
            raise foreign from None
        where = f" at line {error.lineno}" if isinstance(error, json.JSONDecodeError) else ""
        raise InputError(
            f"{path} is damaged or cut short: its JSON breaks off{where}. Restore it from a copy."
        ) from None
    if not isinstance(content, dict) or content.get("kind") != _KIND:
        raise foreign
    version = content.get("format")
    if type(version) is not int or version < 1:
        raise InputError(f"{path} is damaged: its format is {version!r:.40}, not a version number.")
    if version > FORMAT:
        raise InputError(
            f"{path} has format {version}, from a newer version of optdesign. This version "
            f"({__version__}) reads formats up to {FORMAT}. Upgrade optdesign to open it."
        )
    return content


def _lay_out(data: Any, indent: str = "") -> str:
    """Write JSON with a line for each key, but each list of values on one line."""
    inner = indent + "  "
    if isinstance(data, dict) and data:
        lines = [f"{inner}{json.dumps(key)}: {_lay_out(item, inner)}" for key, item in data.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(data, list) and data and isinstance(data[0], dict | list):
        return "[\n" + ",\n".join(inner + _lay_out(item, inner) for item in data) + f"\n{indent}]"
    return json.dumps(data, allow_nan=False)
