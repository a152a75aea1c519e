"""Whatever of its own files a vault loses, the error leads to a way back."""

from tests.damage import flip
from tests.mounts import bvfs_here


def test_damage_anywhere_in_the_header_is_no_dead_end(tmp_path):
    (tmp_path / "source").write_bytes(b"kept")
    for offset in 0, 16, 20, 47, 60, 63:
        path = tmp_path / str(offset)
        bvfs_here("init", path)
        bvfs_here("put", tmp_path / "source", "/file", "--vault", path)
        flip(path / "catalog.db", offset)
        done = bvfs_here("gc", "--vault", path, check=False)
        assert done.returncode == 1 and "bvfs recover" in done.stderr, offset
        bvfs_here("recover", "--vault", path, "--take-over")
        bvfs_here("get", "/file", tmp_path / f"got{offset}", "--vault", path)
        assert (tmp_path / f"got{offset}").read_bytes() == b"kept"


def test_settings_that_cannot_be_read_are_no_dead_end(tmp_path):
    old, new, source = tmp_path / "old", tmp_path / "new", tmp_path / "source"
    source.write_bytes(b"kept")
    bvfs_here("init", old)
    bvfs_here("put", source, "/file", "--vault", old)
    (old / "vault.json").write_bytes(bytes(300))
    assert "bvfs recover" in bvfs_here("ls", "--vault", old, check=False).stderr
    bvfs_here("recover", "--store", (old / "store").as_uri(), "--vault", new, "--take-over")
    bvfs_here("get", "/file", tmp_path / "got", "--vault", new)
    assert (tmp_path / "got").read_bytes() == b"kept"
