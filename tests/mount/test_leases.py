"""Locks, SQLite and git on several real mounts at once."""

import errno
import fcntl
import os
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import ExitStack, closing

import pytest

from bvfs.mount.leaders import PAUSE_SECONDS
from tests.mount.test_locks import Program
from tests.mounts import eventually
from tests.server.leasing import lapse
from tests.server.sharing import new_user, share

GIT = (
    "export GIT_CONFIG_GLOBAL=/dev/null GIT_AUTHOR_NAME=a GIT_COMMITTER_NAME=a "
    "GIT_AUTHOR_EMAIL=a@example.org GIT_COMMITTER_EMAIL=a@example.org\n"
)
STEPS = 4

COUNT_IN_OPEN_FILES = """
import fcntl, os, sys, time
lock, counter = (os.open(name, os.O_RDWR | os.O_CREAT) for name in ("posix.lock", "kept"))
log = os.open("log", os.O_WRONLY | os.O_APPEND)
for _ in range(int(sys.argv[1])):
    fcntl.lockf(lock, fcntl.LOCK_EX)
    os.pwrite(counter, b"x" * (len(os.pread(counter, 9999, 0)) + 1), 0)
    os.write(log, b"x")
    fcntl.lockf(lock, fcntl.LOCK_UN)
    time.sleep(0.05)
"""
COUNT_IN_SQLITE = """
import sqlite3, sys, time
name, steps = sys.argv[1], int(sys.argv[2])
db = None
for _ in range(steps):
    if db is None:
        db = sqlite3.connect(name, isolation_level=None, timeout=60)
    db.execute("begin immediate")
    db.execute("create table if not exists step(number integer primary key, body)")
    db.execute("insert into step select count(*), randomblob(3000) from step")
    db.execute("commit")
    if name == "wal.db":
        db = db.close()
    time.sleep(0.05)
"""


def together(mounts, *command):
    running = [subprocess.Popen(map(str, command), cwd=mount.path) for mount in mounts]
    try:
        assert [each.wait(120) for each in running] == [0] * len(mounts)
    finally:
        for each in running:
            each.kill()


def settle(*mounts):
    for mount in (*mounts, *mounts[:-1]):
        mount.sync()


def test_three_mounts_count_together(mount_replica):
    mounts = one, *_ = [mount_replica(name) for name in ("one", "two", "three")]
    one.shell(f"{GIT} echo 0 | tee count pids; touch log; echo -n x > kept; git init -qb main repo")
    with closing(sqlite3.connect(one.path / "wal.db")) as db:
        db.execute("pragma journal_mode=wal")
    settle(*mounts)
    steps, total = f"for step in $(seq {STEPS}); do", STEPS * len(mounts)

    add = "echo $(($(cat count) + 1)) > count"
    together(mounts, "sh", "-ec", f"{steps} flock lock sh -c '{add}'; done")
    add = add.replace("count", "pids")
    together(mounts, "sh", "-ec", f"{steps} (flock 9; echo $$ >&9; {add}) 9> pid; done")
    together(mounts, sys.executable, "-c", COUNT_IN_OPEN_FILES, STEPS)
    for name in "rollback.db", "wal.db":
        together(mounts, sys.executable, "-c", COUNT_IN_SQLITE, name, STEPS)
    commit = "touch $$-$step; until git add $$-$step && git commit -qm x --allow-empty; do :; done"
    together(mounts, "sh", "-ec", f"{GIT} cd repo; {steps} {commit}; done")

    settle(*mounts)
    for mount in mounts:
        assert not list(mount.path.rglob("*conflict*"))
        assert [int((mount.path / name).read_text()) for name in ("count", "pids")] == [total] * 2
        assert len((mount.path / "kept").read_bytes()) == total + 1
        assert len((mount.path / "log").read_bytes()) == total
        for name in "rollback.db", "wal.db":
            with closing(sqlite3.connect(mount.path / name, timeout=60)) as db:
                assert db.execute("pragma integrity_check").fetchall() == [("ok",)]
                assert db.execute("select count(*) from step").fetchall() == [(total,)]
        mount.shell(
            f"""{GIT} cd repo; git fsck --strict; test $(git rev-list --count --all) = {total}
            test $(git ls-tree main | wc -l) = {total}; test -z "$(git status -s)" """
        )


@pytest.fixture
def both(mount_replica):
    return mount_replica("one"), mount_replica("two")


def test_waits_tries_and_questions_reach_across_mounts(both):
    one, two = both
    with ExitStack() as stack:
        here, there = Program(stack, one.path), Program(stack, two.path)
        try_flock = "flock(fds[0], LOCK_EX | LOCK_NB) or 0"
        assert here(try_flock) == 0
        assert one.json("status", one.path)["leases"] == [{"path": "/file", "exclusive": True}]
        assert there(try_flock) == errno.EAGAIN
        here("flock(fds[0], LOCK_UN)")
        assert there(try_flock) == 0
        there("flock(fds[0], LOCK_UN)")

        here("lock(0, F_SETLK, F_WRLCK)")
        assert there("lock(0, F_GETLK, F_RDLCK)[0] == F_WRLCK")
        there.begin(wait := "lock(0, F_OFD_SETLKW, F_WRLCK) and os.pread(fds[0], 99, 0).decode()")
        assert there.waits()
        there.process.send_signal(signal.SIGINT)
        assert there.result() == errno.EINTR
        there.begin(wait)
        here("os.pwrite(fds[0], b'under the lock', 0)")
        here("lock(0, F_SETLK, F_UNLCK)")
        assert there.result() == "under the lock"
        assert there("os.fstat(fds[0]).st_ino == os.stat(PATH).st_ino")
        there("lock(0, F_OFD_SETLK, F_UNLCK)")
        assert here("lock(0, F_GETLK, F_WRLCK)[0] == F_UNLCK")

        for program in here, there:
            program("fds.update(map=__import__('mmap').mmap(fds[0], 5))")
        for step, program in enumerate([here, there, here]):
            program("flock(fds[0], LOCK_EX)")
            assert program("fds['map'][0]") == ord("u") + step
            program("fds['map'].__setitem__(0, fds['map'][0] + 1)")
            program("flock(fds[0], LOCK_UN)")

        for reader in here, there:
            share = "flock(os.open(PATH, os.O_RDONLY), LOCK_SH | LOCK_NB) or 0"
            assert reader(share) == 0
        assert here(try_flock) == errno.EAGAIN
    settle(one, two)
    assert os.listdir(one.path) == os.listdir(two.path) == ["file"]
    one.shell("flock file true")
    one.umount()
    two.shell("flock -n file true")


def test_a_lock_stays_on_a_file_that_another_mount_saves(both):
    one, two = both
    (one.path / "file").write_bytes(b"old")
    settle(one, two)
    with ExitStack() as stack:
        holder, idle = Program(stack, two.path), Program(stack, two.path)
        holder("flock(fds[0], LOCK_EX)")
        (one.path / "file").write_bytes(b"newer")
        settle(one, two)
        late = Program(stack, two.path)
        assert late("flock(fds[0], LOCK_EX | LOCK_NB)") == errno.EAGAIN
        holder("flock(fds[0], LOCK_UN)")
        for step, program in enumerate([idle, late, holder, late]):
            program("flock(fds[0], LOCK_EX)")
            assert program("os.pread(fds[0], 99, 0).decode()") == "newer" + "+" * step
            program(f"os.pwrite(fds[0], b'+', {5 + step})")
            program("flock(fds[0], LOCK_UN)")
    settle(two, one)
    assert os.listdir(one.path) == ["file"]
    assert (one.path / "file").read_bytes() == b"newer++++"


def test_git_sees_another_mounts_commit_before_it_locks(both):
    one, two = both
    one.shell(f"{GIT} git init -qb main")
    eventually((two.path / ".git/HEAD").exists, "the repository")
    for step in range(4):
        both[step % 2].shell(f"{GIT} echo x > {step}; git add {step}; git commit -qm {step}")
    one.shell(f"{GIT} test $(git ls-tree main | wc -l) = 4; git branch late")
    assert not (two.path / ".git/refs/heads/later").exists()
    one.shell(f"{GIT} git branch later")
    # As a library does, which is not known to be git until it locks.
    os.close(os.open(two.path / ".git/index.lock", os.O_CREAT | os.O_EXCL | os.O_WRONLY))
    assert (two.path / ".git/refs/heads/later").exists()
    (two.path / ".git/index.lock").unlink()


def test_lock_files_that_another_mount_has_left_give_way_to_git(both):
    one, two = both
    locks = ".git/index.lock .git/HEAD.lock .git/refs/heads/main.lock"
    one.shell(f"{GIT} git init -qb main; touch file Cargo.lock {locks}")
    settle(one, two)
    one.shell(f"{GIT} if git add file; then exit 1; fi")
    two.shell(f"{GIT} stat {locks}; git add .; git commit -qm two")
    one.shell(f"{GIT} git commit -qm one --allow-empty; test $(git rev-list --count main) = 2")
    settle(one, two)
    for mount in both:
        assert list(mount.path.rglob("*.lock")) == [mount.path / "Cargo.lock"]


def test_a_lock_that_has_lapsed_replaces_no_save_of_another_mount(both, tenant):
    """Each program reads a counter, loses its lease, and writes once its device has the news."""
    one, two = both
    step = "n=$(cat {0}); echo; read _; {1}; echo new > own{0}".format
    a, b = step("a", "echo late $n > a"), step("b", 'sed -i "s/.*/late $n/" b')
    c = step("c", "/bin/echo late $n > c")
    ways = {
        "a": f"flock a.lock sh -c '{a}'",
        "b": f"(flock 9; {b}) 9> b.lock",
        "c": f"exec 9> c.lock; flock 9; {c}",
        "d": "flock d.lock sh -c 'n=$(cat d); echo; read _; echo late $n > d'",
    }
    one.shell("echo 0 | tee a b c d owna ownb ownc other; touch a.lock b.lock c.lock d.lock")
    settle(one, two)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "cwd": one.path}
    with ExitStack() as stack:
        holders = [
            stack.enter_context(subprocess.Popen(["sh", "-ec", way], **pipes))
            for way in ways.values()
        ]
        assert [each.stdout.readline() for each in holders] == [b"\n"] * len(ways)
        os.kill(daemon := one.json("status", one.path)["pid"], signal.SIGSTOP)
        try:
            time.sleep(PAUSE_SECONDS + 0.1)  # So the programs go on as other activities.
            for (token,) in tenant.server.pool.query(tenant.id, "SELECT token FROM lease"):
                lapse(tenant, token)
            two.shell('for n in a b c; do flock $n.lock sh -c "echo 1 > $n"; done; echo 1 > other')
            still_held = stack.enter_context((two.path / "d.lock").open())
            fcntl.flock(still_held, fcntl.LOCK_EX)
            (two.path / "d").write_text("1\n")
            two.sync()
        finally:
            os.kill(daemon, signal.SIGCONT)
        eventually(lambda: len(one.json("status", one.path)["leases"]) == 3, "three leases")
        one.sync()
        (one.path / "other").write_text("2\n")
        for each in holders:
            each.communicate(b"\n", 30)
            assert each.returncode == 0
    settle(one, two)
    for name in ways:
        assert (two.path / name).read_text() == "1\n"
        assert [copy.read_text() for copy in two.path.glob(f"{name} (conflict*")] == ["late 0\n"]
    assert [path.read_text() for path in two.path.glob("own*")] == ["new\n"] * 3
    assert (two.path / "other").read_text() == "2\n"
    one.shell("flock a.lock sh -c 'echo 2 > a'")
    settle(one, two)
    assert (two.path / "a").read_text() == "2\n"


def test_a_lock_that_was_taken_alone_replaces_no_save_of_another_mount(network, mount_replica):
    one, two = mount_replica("one", url=network.url), mount_replica("two")
    one.shell("echo 0 | tee count own later; touch lock")
    settle(one, two)
    network.go_offline()
    work = "n=$(cat count); echo; read _; echo late $n > count; echo new | tee own later"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "cwd": one.path}
    with subprocess.Popen(["flock", "lock", "sh", "-ec", work], **pipes) as holder:
        assert holder.stdout.readline() == b"\n"
        two.shell("flock lock sh -c 'echo 1 > count'")
        two.sync()
        network.heal()
        eventually(lambda: one.json("status", one.path)["leases"], "the lease")
        one.sync()
        (two.path / "later").write_text("1\n")
        settle(two, one)
        holder.communicate(b"\n", 30)
    settle(one, two)
    assert [copy.read_text() for copy in two.path.glob("*conflict*")] == ["late 0\n"]
    found = [(two.path / name).read_text() for name in ("count", "own", "later")]
    assert found == ["1\n", "new\n", "new\n"]
    one.shell("flock lock sh -c 'echo 2 > count'")
    settle(one, two)
    assert (two.path / "count").read_text() == "2\n"


def test_a_lasting_lock_that_was_taken_alone_costs_a_file_one_copy(network, mount_replica):
    one, two = mount_replica("one", url=network.url), mount_replica("two")
    one.shell("echo 0 | tee edited log stale; touch lock")
    settle(one, two)
    network.go_offline()
    steps = 'sed -i "s/$/$n/" edited; echo $n >> log; echo $n > stale; echo'
    work = f"echo; while read n; do {steps}; done"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "cwd": one.path, "bufsize": 0}
    with subprocess.Popen(["flock", "lock", "sh", "-ec", work], **pipes) as holder:
        holder.stdout.readline()
        two.shell("echo 1 | tee edited log stale")
        two.sync()
        network.heal()
        for line in b"a\n", b"b\n", b"c\n":
            one.sync()
            holder.stdin.write(line)
            holder.stdout.readline()
        holder.communicate(timeout=30)
    settle(one, two)
    found = [(two.path / name).read_text() for name in ("edited", "log", "stale")]
    assert found == ["1bc\n", "1\nb\nc\n", "1\n"]
    copies = sorted(copy.read_text() for copy in two.path.glob("[el]*conflict*"))
    assert copies == ["1\na\n", "1a\n"]


def test_a_viewers_git_status_leaves_no_work(mount_replica, api, tenant, http):
    one = mount_replica("one")
    one.shell(f"{GIT} git init -qb main p; cd p; echo x > f; git add f; git commit -qm x")
    one.sync()
    with new_user(api, tenant) as user:
        share(http, "p", user=user.email, permission="view")
    guest = mount_replica("guest", token=user.token)
    guest.shell(
        f"""{GIT} cd p; status=$(git status -s; git diff; git status -s); test -z "$status"
        git rm --cached f 2>&1 | grep -q 'Read-only file system' """
    )
    guest.sync()
    share(http, "p", user=user.email, permission="edit")
    guest.shell(f"{GIT} cd p; git rm -q --cached f")
    guest.sync()
