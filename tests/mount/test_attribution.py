"""Real commands, from a terminal and from scripts, and the activities that they become."""

import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from itertools import count, takewhile

import pytest

from bvfs.catalog.tables import activities
from bvfs.control.session import open_session
from bvfs.folder.layout import VaultFolder
from bvfs.mount.leaders import PAUSE_SECONDS
from tests.mount.shells import terminal
from tests.mounts import (
    MIB,
    Mount,
    eventually,
    noise,
    open_folder,
    require_programs,
    require_root,
    run,
)

_NUMBERS = count()
GIT = "git -c user.name=t -c user.email=t@example.com"
MAKEFILE = "all: a.o b.o c.o;\na.o b.o c.o: %.o: %\n\tsort $< > $@.tmp; mv $@.tmp $@\n"
# What sets each one up, the command, and the program that it is named after.
COMMANDS = {
    "xargs": ("", "find . -type f | xargs -n1 sed -i s/1/2/", "sed"),
    "make": ("cp ../Makefile .", "make -s -j3", "make"),
    "npm": ("", "npm install --offline --install-links ../package", "npm"),
    "git": (
        f"git init -q; git add a; {GIT} commit -qm1; git add .; {GIT} commit -qm2",
        "git checkout -q HEAD~",
        "git",
    ),
    "rm": ("mkdir -p d/e; cp a b d/e", "rm -r d", "rm"),
    "mv": ("", 'for f in *; do mv "$f" "$(basename "$f").old"; done', "mv"),
    "vim": ("", "vim -u NONE -i NONE -es -c 'set nocp backup' -c 's/1/2/' -c wq a", "vim"),
    "redirection": ("", "sort a > sorted 2> errors", "sort"),
    "overwrite": ("", "sort a > b", "sort"),
    "redirections": ("", 'for f in a b c; do sort "$f" > "$f.sorted"; done', "sort"),
    "wrapper": ("", "for f in a b c; do timeout --foreground 60 mv $f $f.old; done", "mv"),
}


@pytest.fixture(scope="module")
def shared():
    with open_folder() as top, Mount(top / "mount", top / "vault") as mount:
        mount.path.mkdir()
        mount.mount()
        (mount.path / "Makefile").write_text(MAKEFILE)
        (mount.path / "package").mkdir()
        scripts = {"postinstall": "echo built > built; cp built again"}
        package = {"name": "local", "version": "1.0.0", "scripts": scripts}
        (mount.path / "package/package.json").write_text(json.dumps(package))
        yield mount


@pytest.fixture
def here(shared):
    folder = shared.path / str(next(_NUMBERS))
    folder.mkdir()
    for name in "abc":
        (folder / name).write_text("3\n1\n")
    (folder / "package.json").write_text("{}")
    return folder


@contextmanager
def recording(mount):
    """Gives a list that, afterwards, has each activity since, in order of their beginnings."""
    found = []
    with open_session(VaultFolder(mount.vault)) as session:
        before = session.settle()
        yield found
        session.settle()
        newer = takewhile(lambda each: each.last > before, activities.newest_first(session.rows))
        found += {each.by.id: each.by for each in reversed(list(newer))}.values()


def programs(found):
    return [by.program for by in found]


def script(folder, text, shell="sh", env=None):
    """A file of its own, since then the kernel names the shell's process after it."""
    path = folder.parents[1] / "job.sh"
    path.write_text(f"#!/bin/{shell} -e\n{text}\ntrue\n")
    path.chmod(0o755)
    return run(path, cwd=folder, env=env)


@pytest.fixture(params=["terminal", "sh", "bash"])
def enter(request, here, tmp_path):
    env = {"npm_config_cache": tmp_path, "npm_config_update_notifier": "false"}
    env |= {"npm_config_audit": "false", "npm_config_fund": "false"}
    with ExitStack() as stack:
        if request.param == "terminal":
            yield stack.enter_context(terminal(here, env=env)).run
        else:
            yield lambda text: script(here, text, request.param, env)


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_is_one_activity(shared, here, enter, name):
    setup, command, program = COMMANDS[name]
    require_programs(program)
    script(here, setup)
    with recording(shared) as found:
        enter(command)
    assert [(by.program, by.name) for by in found] == [(program, None)]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("mv a x; rm b; mv c y", ["mv", "rm", "mv"]),
        ("mv a x; bvfs rm b; mv c y", ["mv", "bvfs rm", "mv"]),
        ("mv a x; timeout 60 bvfs rm b | cat; mv c y", ["mv", "bvfs rm", "mv"]),
        ("mv a x; sh -c 'bvfs rm b; true'; mv c y", ["mv", "bvfs rm", "mv"]),
        ("sort a > x; cat a > y", ["sort", "cat"]),
        ("for f in a b c; do sort $f > $f.x; done; cat a > y", ["sort", "cat"]),
        ("mv a x & mv b y & wait", ["mv", "mv"]),
        ("(for n in 1 2 3; do mkdir x$n; done) & (for n in 1 2; do mkdir y$n; done); wait", None),
    ],
)
def test_two_commands_are_two(shared, enter, line, expected):
    with recording(shared) as found:
        enter(line)
    assert programs(found) == (expected or ["mkdir", "mkdir"])


@pytest.mark.parametrize("then", ["rm b", "mkdir d", "chmod 600 b", "sort c > b", "sort c > x"])
def test_a_command_comes_after_the_large_save_before_it(shared, here, then):
    (large := here.parents[1] / "large").write_bytes(noise(int(here.name), 7 * MIB))
    with recording(shared) as found:
        script(here, f"cat {large} > a; {then}")
    assert programs(found) == ["cat", then.split()[0]]


def test_commits_amid_redirections_neither_part_nor_join_commands(shared, here):
    """Another program's `fsync` commits, here between each file's making and its filling."""
    committing = "import os; f = os.open('.', 0)\nwhile True: os.fsync(f)"
    line = "for f in a b c; do sort $f > $f.$n; done; cat a > y$n; seq 3 > z$n"
    with subprocess.Popen([sys.executable, "-c", committing], cwd=here) as committer:
        try:
            with recording(shared) as found:
                script(here, f"for n in 1 2 3; do {line}; done")
        finally:
            committer.kill()
    assert programs(found) == ["sort", "cat", "seq"] * 3


def test_a_loop_of_builtins_is_one_activity_across_commits(shared, enter):
    with recording(shared) as found:
        enter("for n in $(seq 60); do echo $n > f$n; echo $n >> log; sleep 0.02; done; sort a > x")
    assert programs(found)[1:] == ["sort"]


def test_commands_typed_one_after_the_other_are_two(shared, here):
    with terminal(here) as shell, recording(shared) as found:
        shell.run("mv a x")
        time.sleep(0.3)
        shell.run("for f in b c; do mv $f $f.old; sleep 0.3; done")
        shell.run("cat x | tee y | tee z")
    assert programs(found) == ["mv", "mv", "tee"]


def test_each_save_of_an_editor_that_stays_open_is_one_activity(shared, here):
    require_programs("vim")
    with terminal(here) as shell, recording(shared) as found:
        shell.press("vim -u NONE -N -n -i NONE a\nx:w\n")
        shell.wait_for(b"written")
        time.sleep(PAUSE_SECONDS + 0.3)
        shell.run("jx:wq")
    assert programs(found) == ["vim", "vim"]


def test_a_slow_step_does_not_part_a_command(shared, here):
    (here / "Makefile").write_text(f"all:\n\ttouch x\n\tsleep {PAUSE_SECONDS + 0.3}\n\ttouch y\n")
    slow = f"import time; print(1, flush=True); time.sleep({PAUSE_SECONDS + 0.3}); print(2)"
    with recording(shared) as found:
        script(here, f"make -s & {sys.executable} -c '{slow}' > out; wait")
    assert sorted(programs(found)) == ["make", os.path.basename(sys.executable)]


def test_threads_and_children_belong_to_their_program_whose_arguments_are_not_kept(shared, here):
    code = (
        "import ctypes, os, subprocess, threading\n"
        "ctypes.CDLL(None).prctl(15, b'tool --key=s3')\n"
        "def work(name):\n"
        "    ctypes.CDLL(None).prctl(15, b'worker'); os.mkdir(name)\n"
        "for n in 'xy': (each := threading.Thread(target=work, args=n)).start(); each.join()\n"
        "subprocess.run('sort a > z; rm b', shell=True)"
    )
    with recording(shared) as found:
        run(sys.executable, "-c", code, cwd=here)
    assert programs(found) == ["tool"]


def test_the_commands_of_a_long_lived_program_are_their_own(shared, here):
    with recording(shared) as found:
        run("mv", "a", "x", cwd=here)
        run("sh", "-c", "rm b; true", cwd=here)
    assert programs(found) == ["mv", "rm"]


def test_appends_of_two_commands_are_two_versions(shared, here):
    with (here / "a").open("ab", buffering=0) as held:
        held.write(b"held\n")
        script(here, "cat b >> a; sort b >> a")
        held.write(b"again\n")
    added = [b"", b"held\n", b"3\n1\n", b"1\n3\n", b"again\n"]
    assert shared.versions(here / "a") == [b"3\n1\n" + b"".join(added[:n]) for n in range(1, 6)]


def test_a_finished_save_is_sealed_before_a_program_that_holds_the_file_writes(shared, here):
    with (here / "a").open("r+b", buffering=0) as held:
        script(here, "echo new > a")
        held.write(b"N")
    assert shared.versions(here / "a") == [b"3\n1\n", b"new\n", b"New\n"]


def test_attributed_every_kind_of_change_names_the_activity_that_made_it(shared, here):
    require_programs("setfattr")
    lines = ["mkdir d", "ln a d/twin", "chmod 600 a", "cp a new", "setfattr -n user.x -v 1 b"]
    lines += ["truncate -s1 c", "mkfifo pipe", "touch b", "mv b d", "rm c", "tee -a a < new"]
    with recording(shared) as found:
        script(here, "\n".join([*lines, "bvfs rm new"]))
    # A program does not wait for its save to be sealed, so the next may get ahead of it.
    assert sorted(programs(found)) == sorted([line.split()[0] for line in lines] + ["bvfs rm"])
    shared.check()


def test_a_loop_of_rm_is_one_removal_and_another_command_is_not_part_of_it(shared, here):
    script(here, "unlink a; for f in *; do rm $f; sleep 0.6; done")
    shared.bvfs("restore", here)
    assert sorted(os.listdir(here)) == ["b", "c", "package.json"]


def test_a_reused_pid_and_callers_out_of_sight(tmp_path):
    require_root()
    (point := tmp_path / "mount").mkdir()
    inner = (
        f"bvfs mount {point} --vault {tmp_path}/vault; cd {point}"
        "; next=/proc/sys/kernel/ns_last_pid"
        "; echo 5000 > $next; mkdir x; sleep 0.3; echo 5000 > $next; rmdir x"
        "; unshare --pid --fork touch nested"
        f"; cd ..; touch ready; read line < {tmp_path}/go; bvfs umount {point}"
    )
    os.mkfifo(tmp_path / "go")
    outer = (
        f"unshare --pid --kill-child --mount-proc sh -ec '{inner}' & "
        "while kill -0 $! && ! test -e ready; do sleep 0.05; done; "
        f"mkdir /proc/$!/root{point}/outside; echo > go; wait $!"
    )
    run("timeout", "-sKILL", "60", "sh", "-ec", outer, cwd=tmp_path)
    with open_session(VaultFolder(tmp_path / "vault")) as session:
        found = [each.by for each in activities.newest_first(session.rows)]
    assert programs(found[3::-1]) == ["mkdir", "rmdir", "touch", ""]


def test_all_below_exec_is_one_activity(shared, here):
    os.mkfifo(go := here.parents[1] / "go")
    work = (
        "mv a x; sort b > y; bvfs rm c; (setsid sh -c 'sleep 0.1; touch detached' &); "
        "until test -e detached; do sleep 0.05; done; bvfs exec --name inner touch nested; "
        f"(setsid sh -c 'read line < {go}; touch late' &)"
    )
    with recording(shared) as found:
        script(here, f'bvfs exec --name outer sh -ec "{work}"; rm b')
        go.write_text("\n")
        eventually((here / "late").exists, "the process that outlived its command")
    names = [(by.program, by.name) for by in found if by.program != "bvfs exec"]  # Its holds.
    assert names == [("sh", "outer"), ("touch", "inner"), ("rm", None)]


def test_redirections_to_programs_that_are_slow_or_silent(shared, here):
    slow = "perl -e 'select undef, undef, undef, 0.6; print 1'"
    with recording(shared) as found:
        script(here, f"for f in a b c; do {slow} > $f.out; done; sleep 0.3 > silent")
    assert programs(found) == ["perl", "sleep"]


def test_a_replica_and_its_server_agree_on_activities(mount_replica):
    one, two = mount_replica("one"), mount_replica("two")
    (folder := one.path / "d").mkdir()
    one.sync()
    two.sync()
    with recording(one) as made, recording(two) as arrived:
        script(folder, "for n in $(seq 100); do seq $n > f$n; done; sort f9 > x; rm f1*")
        one.sync()
        two.sync()
    assert made == arrived
    assert programs(made) == ["seq", "sort", "rm"]
