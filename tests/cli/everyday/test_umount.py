import os
from types import SimpleNamespace

import pytest
import tenacity

from bvfs.model.errors import BvfsError
from bvfs.mount.setup import mount_points


def test_only_a_busy_mount_is_waited_for(mount, folder, monkeypatch):
    """`time.sleep` fails under faketime, which every other way out must survive."""

    def leave(seconds):
        pauses.append(seconds)
        if len(pauses) == 5:
            os.close(held)

    pauses, held, point = [], os.open(mount.path, os.O_PATH), os.fsencode(mount.path)
    monkeypatch.setattr(tenacity.nap, "time", SimpleNamespace(sleep=leave))
    with pytest.raises(BvfsError, match="Cannot unmount"):
        mount_points.unmount(os.fsencode(folder))
    assert pauses == []
    with pytest.raises(BvfsError, match="is busy"):
        mount_points.unmount(point)
    mount_points.unmount(point)
    assert pauses == [0.1, 0.2, 0.4, 0.1, 0.2]
    assert not mount.is_mounted() and mount.daemon.has_ended(20)
    mount.kill()


def test_root_unmounts_and_clears_a_dead_mount_where_fusermount3_is_confined(unmounted, folder):
    (folder / "bin").mkdir()
    (confined := folder / "bin/fusermount3").write_text("#!/bin/sh\necho denied >&2; exit 1\n")
    confined.chmod(0o755)
    unmounted.env = {"PATH": f"{confined.parent}:{os.environ['PATH']}"}
    unmounted.mount().kill()
    unmounted.mount().shell("echo kept >file")
    unmounted.umount()
    assert unmounted.bvfs("cat", "--vault", unmounted.vault, "file").stdout == "kept\n"
