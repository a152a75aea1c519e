"""A user who is not root mounts a vault and works in it."""

import os
import pwd
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.conftest import XDG_FOLDERS
from tests.mount.holders import mapping
from tests.mount.namespaces import mount_namespace
from tests.mounts import REPOSITORY, Mount, require_programs, run

WORK = """
cd "$1"
mkdir -p project/src
echo first > project/src/notes
sed -i s/first/second/ project/src/notes
ln project/src/notes hard
ln -s hard soft
mkfifo fifo
chmod 400 hard
if echo third >> hard; then exit 1; fi
"""


def show_to_everyone(inside, paths, spare):
    """Make `paths` reachable in the namespace, though they lie in a closed folder such as /root."""
    closed = {}
    for path in paths:
        shut = [parent for parent in path.parents if not parent.stat().st_mode & 0o001]
        if shut:
            closed.setdefault(shut[-1], []).append(path)
    for number, (top, hidden) in enumerate(closed.items()):
        cover = spare / f"cover{number}"
        for path in sorted(hidden):
            run(*inside, "mkdir", "-p", cover / path.relative_to(top))
            run(*inside, "mount", "--bind", path, cover / path.relative_to(top))
        run(*inside, "mount", "--rbind", cover, top)


@contextmanager
def as_nobody(folder):
    """The home folder of a user who may mount, and the prefix that runs a command as that user."""
    require_programs("setpriv")
    user, home, spare = pwd.getpwnam("nobody"), folder / "home", folder / "spare"
    with mount_namespace() as inside:
        spare.mkdir()
        run(*inside, "mount", "-t", "tmpfs", "-o", "mode=755", "tmpfs", spare)
        # Debian and Ubuntu let everyone open /dev/fuse; containers often do not.
        run(*inside, "mknod", "-m", "666", spare / "fuse", "c", 10, 229)
        run(*inside, "mount", "--bind", spare / "fuse", "/dev/fuse")
        needed = {Path(path).resolve() for path in (REPOSITORY, sys.prefix, sys.base_prefix)}
        show_to_everyone(inside, needed, spare)
        home.mkdir()
        os.chown(home, user.pw_uid, user.pw_gid)
        become = ("setpriv", "--reuid", user.pw_uid, "--regid", user.pw_gid, "--clear-groups")
        yield home, (*inside, *become)


@pytest.fixture
def mount(folder):
    with as_nobody(folder) as (home, prefix):
        env = {"HOME": home, **{f"XDG_{name}": None for name in XDG_FOLDERS}}
        with Mount(home / "mnt", home / "vault", env=env, prefix=prefix) as mount:
            yield mount.mount()


def test_a_file_that_the_daemon_may_not_open_gives_up_its_mapped_pages(mount):
    with mapping(file := mount.path / "file", prefix=mount.prefix) as mapper:
        run(*mount.prefix, "chmod", "0", file)
        expected = mapper.write("written")
        mount.bvfs("snapshot", "create", "one", mount.path)
        assert mount.bvfs("cat", file, "--at", "one", text=False).stdout == expected


def test_an_ordinary_user_mounts_works_and_recovers_from_a_crash(mount):
    assert os.stat(f"/proc/{mount.daemon.pid}").st_uid != 0
    run(*mount.prefix, "sh", "-ec", WORK, "sh", mount.path)
    mount.sync()
    mount.kill()
    mount.mount()
    assert run(*mount.prefix, "cat", mount.path / "soft").stdout == "second\n"
    facts = run(*mount.prefix, "stat", "-c", "%U %a %h", mount.path / "hard").stdout
    assert facts == "nobody 400 2\n"
    assert mount.versions("project/src/notes") == [b"first\n", b"second\n"]


def test_an_ordinary_user_adopts_a_folder_with_files_of_root(mount):
    mount.umount()
    run(*mount.prefix, "sh", "-ec", WORK, "sh", mount.path)
    (mount.path / "of-root").touch(0o600)
    words = "mount", mount.path, "--vault", mount.vault, "--adopt"
    assert "of-root: Permission denied" in mount.bvfs(*words, check=False).stderr
    (mount.path / "of-root").chmod(0o644)
    assert "of-root got yours" in mount.bvfs(*words).stderr
    facts = run(*mount.prefix, "stat", "-c", "%U %a %h", mount.path / "hard").stdout
    mount.bvfs("umount", mount.path)
    assert facts == "nobody 400 2\n"


def test_doctor_tells_an_ordinary_user_where_apparmor_confines_fusermount3(mount, folder):
    def finding():
        return next(each for each in mount.json("doctor") if each["check"] == "apparmor")

    as_root = mount.prefix[: mount.prefix.index("setpriv")]
    script = f"""
        mount -t tmpfs tmpfs /sys/module
        mkdir -p /sys/module/apparmor/parameters {folder}/etc/apparmor.d/disable
        echo Y >/sys/module/apparmor/parameters/enabled
        mount -t overlay -o lowerdir={folder}/etc:/etc overlay /etc"""
    (folder / "etc/apparmor.d").mkdir(parents=True)
    (folder / "etc/apparmor.d/fusermount3").touch()
    run(*as_root, "sh", "-ec", script)
    assert not finding()["ok"] and "/etc/apparmor.d/local/fusermount3" in finding()["detail"]
    run(*as_root, "sh", "-c", "echo N >/sys/module/apparmor/parameters/enabled")
    assert finding()["ok"]
