"""Real programs at work in a mount."""

import os

import pytest

from tests.mount.programs import calls
from tests.mounts import MIB, noise, require_programs, run

GIT_SETTINGS = {
    "GIT_CONFIG_GLOBAL": os.devnull,
    "GIT_CONFIG_SYSTEM": os.devnull,
    **{f"GIT_{role}_NAME": "test" for role in ("AUTHOR", "COMMITTER")},
    **{f"GIT_{role}_EMAIL": "test@example.invalid" for role in ("AUTHOR", "COMMITTER")},
}


def git(folder, *args):
    return run("git", *args, cwd=folder, env=GIT_SETTINGS).stdout


@pytest.fixture
def source(folder):
    for number in range(200):
        path = folder / f"source/part{number % 9}/{number}.txt"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(noise(number, number * 20).hex())
    (folder / "source/big").write_bytes(noise("big", 6 * MIB))
    (folder / "source/notes").write_text("first\n")
    (folder / "source/link").symlink_to("notes")
    return folder / "source"


def test_git_clones_commits_and_repacks(mount, source):
    require_programs("git")
    git(source, "init")
    git(source, "add", ".")
    git(source, "commit", "-m", "first")
    clone = mount.path / "clone"
    git(mount.path, "clone", source, clone)
    (clone / "notes").write_text("second\n")
    git(clone, "mv", "part1", "moved")
    git(clone, "commit", "-am", "second")
    git(clone, "gc", "--prune=now")
    git(clone, "checkout", "HEAD~")
    mount.remount()
    git(clone, "fsck", "--full", "--strict")
    assert git(clone, "status", "--porcelain") == ""
    run("diff", "-r", "--exclude=.git", source, clone)
    assert mount.versions("clone/notes") == [b"first\n", b"second\n", b"first\n"]


def test_rsync_copies_everything_and_then_finds_nothing_to_do(mount, source):
    require_programs("rsync")
    os.link(source / "big", source / "part0/hard")
    os.mkfifo(source / "fifo")
    (source / os.fsdecode(b"odd \xff\n")).touch(0o400)
    os.utime(source / "big", ns=(0, 10**18 + 1))
    os.setxattr(source / "big", "user.colour", b"blue")
    acl = calls.acl(7, 5, 0, 7, users=[(61001, 7)])
    os.setxattr(source / "part2/2.txt", calls.ACCESS_ACL, acl)
    os.setxattr(source / "part2", calls.DEFAULT_ACL, acl)
    (source / "part3").chmod(0o3775)
    ends = f"{source}/", mount.path / "copy"
    run("rsync", "-aHAX", *ends)
    (source / "notes").write_text("second\n")
    run("rsync", "-aHAX", *ends)
    mount.remount()
    assert run("rsync", "-naHAXci", "--delete", *ends).stdout == ""
    assert mount.versions("copy/notes") == [b"first\n", b"second\n"]


VIM = "vim -u NONE -i NONE -N -es -c 'set backupskip= writebackup backupcopy={}'"
EDITORS = {
    "vim_by_rename": VIM.format("no") + ' -c "s/.*/$1/" -c wq notes',
    "vim_in_place": VIM.format("yes") + ' -c "s/.*/$1/" -c wq notes',
    "sed": 'sed -i "s/.*/$1/" notes',
    "echo": 'echo "$1" > notes',
}


@pytest.mark.parametrize("editor", EDITORS)
def test_every_save_is_a_version(mount, editor):
    require_programs(EDITORS[editor].split()[0])
    (mount.path / "notes").write_text("one\n")
    for text in ("two", "three", "four"):
        run("sh", "-c", EDITORS[editor], "sh", text, cwd=mount.path)
    assert mount.versions("notes") == [b"one\n", b"two\n", b"three\n", b"four\n"]
    assert os.listdir(mount.path) == ["notes"]
