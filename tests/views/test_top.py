import errno
import json
import os

import pytest

from tests.mounts import run


def test_ordinary_programs_reach_the_past_of_any_folder(mount):
    mount.shell(
        """mkdir -p p/d; cd p; echo 1 >d/f; echo x >d/gone; ln d/f twin; bvfs snapshot create s
        cp -a ../p ../copy; rm twin d/gone; echo 2 >d/f; sed -i s/2/3/ d/f; cd ..; mv p q"""
    )
    assert mount.shell("cd q/.bvfs/history; ls . d d/f; cat d/f/*").split() == [
        *(".:", "d", "twin", "d:", "f", "gone", "d/f:", "1", "2", "3"),
        *("1", "2", "3"),
    ]
    mount.shell("diff -r q/.bvfs/snapshots/s copy; diff -r q/d/.bvfs/at/s copy/d")
    mount.shell("cd q/.bvfs/snapshots/s; test twin -ef d/f")
    assert mount.shell("cd q/.bvfs/trash; grep -r . | sort") == "d/gone:x\ntwin:2\n"
    assert mount.shell("ls copy/.bvfs/snapshots q/.bvfs/at").split() == [
        *("copy/.bvfs/snapshots:", "q/.bvfs/at:")
    ]
    assert json.loads(mount.shell("cat q/.bvfs/status.json"))["pid"] == mount.daemon.pid
    assert "history/PATH" in mount.shell("cat .bvfs/README.md")


def test_crawlers_never_meet_it(mount, folder):
    mount.shell("mkdir d; echo 1 >d/f; ls d/.bvfs .bvfs")
    assert ".bvfs" not in mount.shell(f"ls -aR; find; du -a; cp -av . {folder}/out")
    mount.shell("rm -rf d")
    assert os.listdir(mount.path) == []


def test_nothing_is_stale(mount):
    views = mount.path / ".bvfs"
    for number in (1, 2, 3):
        assert not (views / f"history/f/{number}").exists()
        assert not (views / "trash/f").exists()
        (mount.path / "f").write_text("x" * number)
        assert (views / f"history/f/{number}").read_text() == "x" * number
        assert (views / "at/now/f").read_text() == "x" * number
        mount.bvfs("snapshot", "create", "s", mount.path)
        assert (views / "snapshots/s/f").read_text() == "x" * number
        mount.bvfs("snapshot", "delete", "s", mount.path)
        assert not (views / "snapshots/s").exists()
        (mount.path / "f").unlink()
        assert (views / "trash/f").read_text() == "x" * number
        mount.bvfs("restore", mount.path / "f")
    times = [(views / f"history/f/{number}").stat().st_mtime_ns for number in (1, 2, 3)]
    assert times == sorted(set(times))


def test_every_change_is_refused(mount):
    (mount.path / "f").write_text("1")
    live, then = mount.path / "f", mount.path / ".bvfs/at/now"
    for change in [
        lambda: open(then / "f", "a"),  # noqa: SIM115
        lambda: os.truncate(then / "f", 0),
        lambda: os.setxattr(then / "f", "user.x", b"1"),
        lambda: (then / "f").chmod(0o600),
        lambda: (then / "f").rename(mount.path / "out"),
        lambda: os.link(then / "f", mount.path / "out"),
        lambda: live.rename(then / "in"),
        (then / "f").unlink,
        (then / "new").touch,
        (then / "new").mkdir,
    ]:
        with pytest.raises(OSError) as refusal:
            change()
        assert refusal.value.errno == errno.EROFS
    assert mount.versions("f") == [b"1"]


def test_only_the_owner_may_enter(root, unmounted):
    mount = unmounted.mount("--allow-other")
    mount.shell("echo 1 >f; cat .bvfs/history/f/1")
    other = "setpriv", "--reuid=1234", "--regid=1234", "--clear-groups", "cat"
    assert run(*other, mount.path / "f").stdout == "1\n"
    assert "Permission denied" in run(*other, mount.path / ".bvfs/history/f/1", check=False).stderr
