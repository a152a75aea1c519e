"""Where a sandbox's fork lies: no listing of the project shows it, and commands take its path."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from bvfs.commands.user import this_user
from bvfs.control.session import open_session
from bvfs.folder.layout import VaultFolder
from bvfs.namespace.plans.fork import plan_fork
from tests.agents.clients import serving
from tests.mounts import eventually, run
from tests.sandbox.boxes import sandboxed, shell
from tests.server.rest import Rest
from tests.server.sharing import new_user, share

WORK = "echo needle > found; echo needle > gone; rm gone; echo changed > notes"


def test_no_listing_of_the_project_shows_or_harms_a_fork(project):
    top = project.path
    project.shell("git init -q; echo first > notes")
    project.bvfs("snapshot", "create", "before", top)
    fork = Path(sandboxed(project, WORK, "--name", "fix").report["fork"])
    assert fork == top / ".bvfs/forks/fix"
    project.bvfs("tag", "add", fork / "found", "marked")
    listed = project.shell("ls -AR . .bvfs/at/now .bvfs/history .bvfs/trash; git status -s")
    for command in (
        ("ls", "-R"),
        ("grep", "needle"),
        ("search", "needle"),
        ("find", "--tag", "marked"),
        ("diff", "--all", "--from", "before"),
        ("trash", "list"),
        ("log",),
        ("timeline", "--all"),
    ):
        done = project.bvfs(*command, top, check=False)
        assert "Usage" not in done.stderr
        listed += done.stdout
    assert not any(word in listed for word in ("found", "gone", "forks", "fix\n"))

    assert sandboxed(project, "ls -A; ls .bvfs/forks || true").output == ".git\nnotes"
    for harm in "mv .bvfs moved", "rmdir .bvfs", "mkdir new; mv -T new .bvfs":
        assert shell(project, harm, check=False).returncode
    project.shell("git clean -fdxq")
    project.bvfs("restore", top, "--at", "before")
    project.bvfs("prune", top, "--keep", "1", "--yes")
    project.bvfs("gc", top)
    project.remount()

    assert project.bvfs("grep", "-l", "needle", fork).stdout == f"{fork}/found\n"
    assert {each["path"] for each in project.json("diff", fork)} == {"found", "notes"}
    assert sandboxed(project, "cat notes", "--name", "fix").output == "changed"
    assert str(fork) in [each["path"] for each in project.json("forks", top)]
    assert "found" in project.bvfs("timeline", fork).stdout
    project.bvfs("merge", fork)
    assert project.shell("cat found notes") == "needle\nchanged\n"
    project.bvfs("rm", fork)
    assert "fix" not in os.listdir(fork.parent)


def test_two_folders_can_use_one_name_and_a_fork_outlives_its_origin(project):
    project.shell("mkdir a b; touch a/in-a b/in-b")
    forks = [sandboxed(project, "touch new", "--name", "x", at=at).report["fork"] for at in "ab"]
    assert sandboxed(project, "ls", "--name", "x", at="b").output == "in-b\nnew"
    project.shell("rm -r a b")
    assert [sorted(os.listdir(fork)) for fork in forks] == [["in-a", "new"], ["in-b", "new"]]


def test_the_next_sandbox_clears_away_a_fork_that_was_cut_short(project):
    project.shell("touch notes")
    sandboxed(project, "true", "--name", "whole")
    with open_session(VaultFolder(project.vault)) as session:
        places = session.settle(), b"/", b"/.bvfs/forks/cut"
        session.apply(plan_fork(session.rows, *places, this_user(), time.time_ns())[:3])
    assert len(os.listdir(project.path / ".bvfs/forks")) == 2
    sandboxed(project, "true", "--name", "next")
    assert sorted(os.listdir(project.path / ".bvfs/forks")) == ["next", "whole"]


def test_replicas_of_a_subfolder_make_forks_apart_and_merge_each_others(http, mount_replica):
    Rest(http).put("team/app/notes", b"first\n")
    part, whole = mount_replica("part", "--path", "team/app"), mount_replica("whole")
    fork = sandboxed(part, WORK, "--name", "fix").report["fork"]
    assert fork == str(part.path / ".bvfs/forks/fix")
    sandboxed(whole, "touch other", "--name", "other", at="team/app")
    for mount in part, whole, part:
        mount.sync()
    assert sorted(os.listdir(part.path / ".bvfs/forks")) == ["fix", "other"]
    assert run("ls", "-A", part.path, whole.path).stdout.split()[1::2] == ["notes", "team"]
    assert len(part.json("diff", fork)) == 2
    assert part.json("merge", part.path / ".bvfs/forks/other")["origin"] == str(part.path)
    whole.bvfs("merge", whole.path / ".bvfs/forks/fix")
    part.bvfs("rm", fork)
    for mount in whole, part, whole:
        mount.sync()
    assert part.shell("ls . .bvfs/forks") == ".:\nfound\nnotes\nother\n\n.bvfs/forks:\nother\n"


def test_a_failed_run_is_rolled_back_in_its_fork_and_undo_in_the_project_spares_it(project):
    project.shell("echo first > notes")
    sandboxed(project, "touch kept", "--name", "x")
    flags = "--name", "x", "--rollback-on-failure"
    report = sandboxed(project, "rm kept notes; false", *flags, check=False).report
    assert report["rolled_back"] and len(report["changes"]) == 2
    shell(project, "bvfs undo")
    assert project.shell("ls . .bvfs/forks/x") == ".:\n\n.bvfs/forks/x:\nkept\nnotes\n"


def test_a_running_sandbox_keeps_its_fork_while_its_replica_is_rebased(http, mount_replica):
    mount, rest = mount_replica("own"), Rest(http)
    (signs := mount.path.parent / "signs").mkdir()
    mount.shell("mkdir app; echo first > app/notes")
    script = 'echo mine > notes; touch "{0}/started"; until test -e "{0}/go"; do sleep 0.05; done'
    script = script.format(signs) + '; cat "$(/bin/pwd -P)/notes"'
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(sandboxed, mount, script, "--allow", signs, at="app")
        try:
            rest.put("app/theirs", b"made meanwhile")
            eventually((signs / "started").exists, "the sandbox to start")
            rest.put("app/more", b"and later")
            mount.sync()
        finally:
            (signs / "go").touch()
    assert running.result().output == "mine"


def test_a_guest_is_told_why_there_is_no_sandbox(api, tenant, http, mount_replica):
    Rest(http).put("shared/notes", b"first")
    with new_user(api, tenant) as guest:
        share(http, "shared", user=guest.email, permission="edit")
    theirs = mount_replica("guest", "--path", "shared", token=guest.token)
    assert "A guest cannot have a sandbox" in sandboxed(theirs, "true", check=False).stderr


def test_forks_move_to_a_server_with_their_vault_and_stay_unlisted(project, api, tenant, http):
    project.shell("echo first > notes")
    fork = sandboxed(project, WORK).report["fork"]
    project.umount()
    project.env |= {"BVFS_TOKEN": tenant.token}
    project.bvfs("migrate", "--vault", project.vault, "--to", api.url)
    assert Rest(http).names() == ["notes"]
    assert Rest(http).trashed() == []
    project.mount().bvfs("merge", fork)
    project.sync()
    assert Rest(http).names() == ["found", "notes"]


def test_a_guest_of_the_whole_tree_is_sent_no_fork(api, tenant, http, mount_replica):
    owner = mount_replica("owner")
    owner.shell("echo first > notes")
    sandboxed(owner, WORK)
    owner.sync()
    with new_user(api, tenant) as guest:
        share(http, "", user=guest.email, permission="view")
    theirs = mount_replica("guest", token=guest.token)
    assert os.listdir(theirs.path) == ["notes"]
    with open_session(VaultFolder(theirs.vault)) as session:
        assert session.rows.query("SELECT name FROM entry") == [(b"notes",)]


async def test_an_agent_that_is_served_the_whole_vault_reaches_no_fork(project):
    project.shell("echo secret > .env; ln -s .bvfs/forks/fix/.env link")
    sandboxed(project, "true", "--name", "fix")
    async with serving(project.vault, "/", ".env") as agent:
        for path in ".bvfs/forks/fix/.env", "link":
            assert "sandboxes" in await agent.refusal("read", path=path)
        assert "sandboxes" in await agent.refusal("remove", path=".bvfs/forks/fix")


def test_a_run_that_changed_nothing_offers_no_merge(project):
    told = project.bvfs("exec", "--sandbox", "true", cwd=project.path).stderr
    assert "bvfs merge" not in told
    project.shell(told.partition("To remove it: ")[2])
    assert project.json("forks", project.path) == []
