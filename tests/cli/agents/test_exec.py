import json
import subprocess
import sys
from contextlib import ExitStack, contextmanager

import pytest

from tests.cli.everyday.test_restore import picture
from tests.repositories import commit, git, repository
from tests.server.sharing import new_user


@contextmanager
def paused(mount, script, then="exit 1"):
    """A run that waits between its two scripts. Afterwards it has `report` and `told`."""
    words = "exec", "--json", "--rollback-on-failure", "sh", "-c", f"{script}; echo; read _; {then}"
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    command = sys.executable, "-m", "bvfs", *words
    with subprocess.Popen(command, cwd=mount.path, text=True, **pipes) as run:
        try:
            assert run.stdout.readline() == "\n"
            yield run
        finally:
            printed, run.told = run.communicate("\n", timeout=60)
    run.report = printed and json.loads(printed)


def test_it_reports_what_changed_under_the_folder_and_how_to_undo_it(mount, folder):
    mount.shell("mkdir p; echo 1 >p/f")
    script = "cat; echo 2 >f; mkdir __pycache__; echo >__pycache__/x; echo >../outside; exit 3"
    arguments = "exec", "--report", folder / "report", "--", "sh", "-c", script
    done = mount.bvfs(*arguments, cwd=mount.path / "p", input="typed", check=False)
    report = json.loads((folder / "report").read_text())
    assert (done.returncode, done.stdout, report["exit_code"]) == (3, "typed", 3)
    assert report["changes"] == [{"path": "f", "change": "modified"}]
    assert mount.bvfs("cat", mount.path / "p/f", "--at", report["from"]).stdout == "1\n"
    mount.shell(done.stderr.partition("To undo: ")[2])
    assert picture(mount.path) == {"p": None, "p/f": b"1\n", "outside": b"\n"}


@pytest.mark.parametrize(("end", "code"), [("true", 0), ("false", 1), ("kill -9 $$", 137)])
def test_only_a_failure_is_rolled_back(mount, end, code):
    mount.shell("mkdir d; echo 1 >d/f")
    before = picture(mount.path)
    command = "sh", "-c", f"rm -r d; echo >new; {end}"
    done = mount.bvfs("exec", "--rollback-on-failure", *command, cwd=mount.path, check=False)
    assert done.returncode == code
    assert picture(mount.path) == (before if code else {"new": b"\n"})


def test_a_rollback_goes_round_its_own_open_log(mount):
    mount.shell("! bvfs exec --rollback-on-failure sh -c 'echo said; echo >new; false' >log")
    assert picture(mount.path) == {"log": b"said\n"}


def test_a_missing_program_exits_as_in_a_shell(mount):
    done = mount.bvfs("exec", "no-such-program", cwd=mount.path, check=False)
    assert (done.returncode, "no-such-program" in done.stderr) == (127, True)


def test_the_report_and_the_exit_code_outlive_the_reports_folder(mount):
    mount.shell("mkdir out")
    arguments = "exec", "--report", "out/report", "sh", "-c", "rmdir out; exit 4"
    assert mount.bvfs(*arguments, cwd=mount.path, check=False).returncode == 4
    assert json.loads((mount.path / "out/report").read_text())["exit_code"] == 4


def test_a_vault_that_fails_after_the_command_is_reported(mount, folder):
    settings, aside = mount.vault / "vault.json", folder / "aside"
    done = mount.bvfs("exec", "--json", "mv", settings, aside, cwd=mount.path, check=False)
    aside.rename(settings)
    report = json.loads(done.stdout)
    assert (done.returncode, report["exit_code"], report["changes"]) == (1, 0, None)
    assert report["error"] in done.stderr


def test_after_a_crash_it_says_how_to_undo_and_never_to_run_the_command_again(mount):
    mount.shell("echo 1 >f")
    pid = mount.json("status", mount.path)["pid"]
    script = f"rm f; bvfs sync; kill -9 {pid}; exit 2"
    words = "exec", "--json", "--rollback-on-failure", "sh", "-c", script
    done = mount.bvfs(*words, cwd=mount.path, check=False)
    assert done.returncode == 2 and "again" not in done.stderr + done.stdout
    mount.mount()
    mount.shell(done.stderr.split("`")[-2])
    assert picture(mount.path) == {"f": b"1\n"}


def test_others_work_is_listed_apart_and_outlives_the_rollback(mount):
    mount.shell("seq 9 >both; echo 1 >clash")
    with paused(mount, "echo >junk; sed -i s/1/one/ both; echo run >clash") as run:
        mount.shell("echo mine >mine; sed -i s/9/nine/ both; echo mine >clash")
    report = run.report
    assert [each["path"] for each in report["changes"]] == ["both", "clash", "junk"]
    assert {each["path"] for each in report["others"]} == {"both", "clash", "mine"}
    both = b"1\n2\n3\n4\n5\n6\n7\n8\nnine\n"
    assert picture(mount.path) == {"both": both, "clash": b"mine\n", "mine": b"mine\n"}
    assert [each["path"] for each in report["left"]] == ["clash"]
    assert report["rolled_back"] is False
    assert "Left clash as it is" in run.told and "Rolled back the rest" in run.told
    mount.shell(f"bvfs undo {report['undo']}")
    assert (mount.path / "junk").exists()


def test_a_rollback_names_a_file_that_is_still_open(mount):
    with ExitStack() as files, paused(mount, "echo >junk; echo 1 >open") as run:
        files.enter_context(open(mount.path / "open", "a"))
    assert run.report["left"] == [{"path": "open", "reason": "it is open for writing"}]
    assert sorted(picture(mount.path)) == ["open"]


def test_a_run_is_one_named_activity_with_its_detached_processes_and_inner_runs(mount):
    mount.shell("echo 0 >f")
    inner = "bvfs exec sh -c 'echo 2 >f; echo >inner'"
    script = f"echo 1 >f; (setsid sh -c 'echo >far' &) | cat; {inner}; echo 3 >f; false"
    mount.shell(f'! bvfs exec --name try --rollback-on-failure --report ../r sh -c "{script}"')
    report = json.loads((mount.path.parent / "r").read_text())
    assert [each["path"] for each in report["changes"]] == ["f", "far", "inner"]
    assert (report["others"], picture(mount.path)) == ([], {"f": b"0\n"})
    [entry] = [each for each in mount.json("timeline", mount.path) if each["name"] == "try"]
    assert (entry["id"], entry["program"]) == (report["activity"], "sh")
    assert entry["undone_by"] == report["undo"]


def test_a_rollback_takes_back_git_and_the_report_shows_its_hooks_and_config(mount):
    project = repository(mount.path / "p")
    head = commit(project, "f")
    script = "git config user.name A; git config user.email a@example.org; echo 2 >f"
    script += "; git commit -qam two; mkdir -p .git/hooks; echo >.git/hooks/pre-push; false"
    words = "exec", "--json", "--rollback-on-failure", "sh", "-c", script
    done = mount.bvfs(*words, cwd=project, check=False)
    changed = [each["path"] for each in json.loads(done.stdout)["changes"]]
    assert changed == [".git/config", ".git/hooks/pre-push", "f"]
    assert done.stderr.count("can make git run code") == 2
    assert git(project, "rev-parse", "HEAD") == head
    assert not git(project, "status", "--porcelain")
    assert not (project / ".git/hooks/pre-push").exists()
    git(project, "fsck")


def test_the_start_is_held_against_prune_and_gc_until_the_end(mount):
    mount.shell("head -c 300000 /dev/urandom >f")
    before = picture(mount.path)
    with paused(mount, "echo later >f") as run:
        mount.shell("bvfs prune --keep 1; bvfs gc --grace 0")
    assert (run.report["left"], picture(mount.path)) == ([], before)
    assert mount.json("snapshot", "list", mount.path) == []


def test_thinning_snapshots_neither_counts_nor_deletes_a_hold(mount):
    mount.shell("bvfs snapshot create early; bvfs snapshot create late")
    with paused(mount, "true"):
        gone = mount.json("snapshot", "prune", "*", mount.path, "--keep-daily", "2")
        assert {each["name"] for each in gone} <= {"early"}
        assert len(mount.json("snapshot", "list", mount.path)) == 3 - len(gone)


def test_the_hold_of_a_killed_run_ends(mount):
    mount.shell("echo 1 >f")
    with paused(mount, "echo 2 >f", then="kill -9 $PPID"):
        pass
    assert len(mount.json("snapshot", "list", mount.path)) == 1
    mount.shell("bvfs prune --keep 1")
    assert mount.versions("f") == [b"2\n"]
    assert mount.json("snapshot", "list", mount.path) == []


def test_a_rollback_names_what_was_erased_in_spite_of_the_hold(mount):
    mount.shell("echo 1 >f")
    with paused(mount, "rm f; echo >junk") as run:
        mount.shell("bvfs prune f --everywhere")
    assert run.report["left"] == [{"path": "f", "reason": "its earlier version was pruned"}]
    assert picture(mount.path) == {}


def test_on_a_replica_the_start_is_held_against_the_servers_prune(mount_replica):
    one, two = mount_replica("one"), mount_replica("two")
    two.shell("echo 1 >f")
    with paused(two, "echo 2 >f") as run:
        two.sync()
        one.shell("echo theirs >g; bvfs sync; bvfs prune --keep 1; bvfs gc --grace 0")
        two.sync()
    assert [each["path"] for each in run.report["others"]] == ["g"]
    two.sync()
    one.sync()
    assert picture(one.path) == {"f": b"1\n", "g": b"theirs\n"}
    assert one.json("snapshot", "list", one.path) == []


def test_only_a_users_own_snapshots_are_in_the_audit_log(mount_replica):
    one = mount_replica("one")
    one.shell("bvfs exec true; bvfs snapshot create mine; bvfs snapshot delete mine; bvfs sync")
    deleted = one.json("audit", one.path, "--action", "snapshot.delete")
    assert [each["detail"] for each in deleted] == ["mine"]


def test_a_guests_run_is_rolled_back_after_a_sync(api, tenant, mount_replica):
    owner = mount_replica("owner")
    owner.shell("mkdir shared; echo 1 >shared/f")
    with new_user(api, tenant) as guest:
        terms = "--with", guest.email, "--permission", "edit"
    owner.bvfs("share", "add", owner.path / "shared", *terms)
    theirs = mount_replica("guest", "--path", "shared", token=guest.token)
    with paused(theirs, "cat f >/dev/null; echo 2 >f; echo >junk") as run:
        theirs.sync()
    assert (run.report["others"], picture(theirs.path)) == ([], {"f": b"1\n"})
