import errno
import os

import pytest

from sparse_io._files.output import atomic_write


def test_an_interrupted_write_leaves_the_old_file_alone(save):
    path = save("old")

    def interrupted():
        with atomic_write(path) as file:
            file.write(b"new")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert path.read_text() == "old"
    assert list(path.parent.iterdir()) == [path]


def test_links_and_permissions_are_kept(save):
    path = save("old")
    path.chmod(0o640)
    link = path.with_name("link")
    link.symlink_to(path)
    with atomic_write(link) as file:
        file.write(b"new")
    assert (link.is_symlink(), path.read_text(), path.stat().st_mode & 0o777) == (
        True,
        "new",
        0o640,
    )


def test_errors_name_the_target(tmp_path):
    with (
        pytest.raises(FileNotFoundError, match=r"out\.tns'$"),
        atomic_write(tmp_path / "a/out.tns"),
    ):
        pass
    with pytest.raises(IsADirectoryError), atomic_write(tmp_path):
        pass


def test_a_full_disk_leaves_only_the_old_file(save, monkeypatch):
    def fail(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = save("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match=r"No space.*events\.csv'$"), atomic_write(path) as file:
        file.write(b"new")
    assert path.read_text() == "old"
    assert list(path.parent.iterdir()) == [path]
