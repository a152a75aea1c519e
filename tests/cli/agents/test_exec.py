import json
import sys

import pytest

from tests.cli.everyday.test_restore import picture, undo


def test_it_reports_what_changed_under_the_folder_and_how_to_undo_it(mount, folder):
    mount.shell("mkdir p; echo 1 >p/f")
    script = "cat; echo 2 >f; mkdir __pycache__; echo >__pycache__/x; echo >../outside; exit 3"
    arguments = "exec", "--report", folder / "report", "--", "sh", "-c", script
    done = mount.bvfs(*arguments, cwd=mount.path / "p", input="typed", check=False)
    report = json.loads((folder / "report").read_text())
    assert (done.returncode, done.stdout, report["exit_code"]) == (3, "typed", 3)
    assert report["changes"] == [{"path": "f", "change": "modified"}]
    assert mount.bvfs("cat", mount.path / "p/f", "--at", report["from"]).stdout == "1\n"
    undo(done.stderr)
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


def test_a_rollback_that_fails_is_reported(mount, folder):
    mount.shell("echo 1 >f")
    script = f"echo later >f; {sys.executable} -m bvfs prune --keep 1; exit 3"
    arguments = "exec", "--rollback-on-failure", "--report", folder / "report", "sh", "-c", script
    done = mount.bvfs(*arguments, cwd=mount.path, check=False)
    report = json.loads((folder / "report").read_text())
    assert (done.returncode, report["exit_code"], report["rolled_back"]) == (3, 3, False)
    assert report["changes"] == [{"path": "f", "change": "modified"}]
    assert "pruned" in report["error"] and f"not rolled back. {report['error']}" in done.stderr


def test_a_vault_that_fails_after_the_command_is_reported(mount, folder):
    settings, aside = mount.vault / "vault.json", folder / "aside"
    done = mount.bvfs("exec", "--json", "mv", settings, aside, cwd=mount.path, check=False)
    aside.rename(settings)
    report = json.loads(done.stdout)
    assert (done.returncode, report["exit_code"], report["changes"]) == (1, 0, None)
    assert report["error"] in done.stderr
