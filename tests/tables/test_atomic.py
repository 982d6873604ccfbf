import os
import stat
import tracemalloc

import pytest

from optdesign.errors import InputError
from optdesign.tables.atomic import read_at_most, write_atomically

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and links")


def test_replaces_the_file_and_leaves_nothing_else(tmp_path):
    file = tmp_path / "a.csv"
    write_atomically(file, b"old")
    write_atomically(str(file), b"new")
    assert file.read_bytes() == b"new"
    assert list(tmp_path.iterdir()) == [file]


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    file = tmp_path / "a.csv"
    file.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(InputError, match="No space left"):
        write_atomically(file, b"new")
    assert file.read_bytes() == b"old"
    assert list(tmp_path.iterdir()) == [file]


@pytest.mark.parametrize(
    ("name", "message"), [("missing/a.csv", "folder .*missing does not exist"), ("", "is a folder")]
)
def test_a_bad_target_is_named(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        write_atomically(tmp_path / name, b"")


@posix
def test_permissions_are_ordinary_or_kept(tmp_path):
    plain, file = tmp_path / "plain", tmp_path / "a.csv"
    plain.write_bytes(b"")
    write_atomically(file, b"")
    assert file.stat().st_mode == plain.stat().st_mode
    file.chmod(0o640)
    write_atomically(file, b"")
    assert stat.S_IMODE(file.stat().st_mode) == 0o640


@posix
def test_a_link_is_followed(tmp_path):
    link, file = tmp_path / "link.csv", tmp_path / "a.csv"
    link.symlink_to(file)
    write_atomically(link, b"new")
    assert link.is_symlink()
    assert file.read_bytes() == b"new"


def test_reading_takes_memory_for_the_file_and_not_for_the_limit(tmp_path):
    file, data = tmp_path / "a.json", bytes(range(256)) * 10_000
    file.write_bytes(data)
    tracemalloc.start()
    try:
        assert read_at_most(file, 10**9) == data
        assert tracemalloc.get_traced_memory()[1] < 4 * len(data)
    finally:
        tracemalloc.stop()
    assert read_at_most(file, len(data)) == data
    assert read_at_most(file, len(data) - 1) is None
