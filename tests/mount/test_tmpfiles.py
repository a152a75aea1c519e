"""Files that are made with no name, and names that leave a whiteout."""

import os
import stat
import tempfile
from contextlib import suppress

from tests.mounts import MIB, noise, run

DATA = noise("nameless", 2 * MIB)


def nameless(mount):
    fd = os.open(mount.path, os.O_TMPFILE | os.O_RDWR, 0o600)
    os.write(fd, DATA)
    os.fchmod(fd, 0o640)
    os.setxattr(fd, "user.a", b"b")
    os.fsync(fd)
    return fd


def link(fd, path):
    os.link(f"/proc/self/fd/{fd}", path, src_dir_fd=fd, follow_symlinks=True)


def test_a_file_that_is_never_linked_leaves_nothing(mount):
    def traces():
        return mount.store_bytes("packs"), mount.json("timeline", mount.path, "--all")

    before = traces()
    fd = nameless(mount)
    assert traces() == before and os.pread(fd, len(DATA), 0) == DATA
    os.close(fd)
    assert traces() == before and not os.listdir(mount.path / ".bvfs/trash")


def test_a_linked_file_has_one_version_and_can_be_undone(mount):
    fd, path = nameless(mount), mount.path / "f"
    link(fd, path)
    inode = os.fstat(fd).st_ino
    os.fsync(fd)
    mount.kill()
    with suppress(OSError):  # The dead mount may be asked to flush.
        os.close(fd)
    mount.abandon()
    mount.mount()
    assert mount.versions("f") == [DATA] and os.getxattr(path, "user.a") == b"b"
    assert (path.stat().st_ino, path.stat().st_mode) == (inode, stat.S_IFREG | 0o640)
    mount.bvfs("undo", cwd=mount.path)
    assert not path.exists()


def test_a_nameless_file_outlives_a_pull_and_reaches_the_server_only_by_name(mount_replica):
    one, two = mount_replica("one"), mount_replica("two")
    with tempfile.TemporaryFile(dir=one.path) as never:
        never.write(b"never")
        never.flush()
        fd = nameless(one)
        (two.path / "other").write_bytes(b"other")
        two.sync()
        one.sync()
        assert two.json("stats", two.path)["chunks"] == 1
        link(fd, one.path / "f")
        os.write(fd, b"more")
        os.close(fd)
    one.sync()
    two.sync()
    assert (two.path / "f").read_bytes() == DATA + b"more"
    assert sorted(os.listdir(two.path)) == ["f", "other"]
    assert not os.listdir(two.path / ".bvfs/trash")


def test_a_mount_is_an_overlays_upper_folder(root, mount, folder):
    mount.shell(f"mkdir top work {folder}/base {folder}/view; echo old >{folder}/base/a")
    layers = f"lowerdir={folder}/base,upperdir={mount.path}/top,workdir={mount.path}/work"
    run("mount", "-t", "overlay", "-o", layers, "overlay", folder / "view")
    try:
        run("sh", "-ec", "echo new >>a", cwd=folder / "view")
        run("mv", folder / "view/a", folder / "view/b")
        assert os.listdir(folder / "view") == ["b"]
    finally:
        run("umount", folder / "view")
    left = (mount.path / "top/a").stat()
    assert (left.st_mode, left.st_rdev) == (stat.S_IFCHR, 0)
    (moved,) = mount.json("timeline", mount.path, "--program", "mv")
    mount.bvfs("undo", moved["id"], cwd=mount.path)
    assert os.listdir(mount.path / "top") == ["a"]
    assert (mount.path / "top/a").read_text() == "old\nnew\n"
