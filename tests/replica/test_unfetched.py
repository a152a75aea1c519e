"""Commands that glance into files, on a replica that has not fetched them."""

from bvfs.commands.timeline import count_ahead
from bvfs.control.session import open_session
from bvfs.folder.layout import VaultFolder

GIT = "git -c user.name=Ann -c user.email=ann@example.org -C p"


def test_they_work_after_git_on_another_device(mount_replica):
    one, two = mount_replica("one"), mount_replica("two")
    project = two.path / "p"
    two.shell("mkdir p")
    two.sync()
    one.sync()
    one.shell(f"{GIT} init -q; mkdir p/b; echo /usr > p/b/CMakeCache.txt")
    (one.path / "p/CMakeCache.txt").write_text(f"{project}/src")
    for name in "first", "second":
        script = f"echo {name} > p/{name}; {GIT} add .; {GIT} commit -qm {name}"
        one.bvfs("exec", "--name", name, "--", "sh", "-ec", script, cwd=one.path)
        one.bvfs("snapshot", "create", name, one.path)
    one.sync()
    two.sync()

    assert [each["name"] for each in two.json("timeline", project)[:2]] == ["second", "first"]
    with open_session(VaultFolder(two.vault)) as session:
        count_ahead(session)  # The background indexer starts with this.
    forked = two.json("fork", project, two.path / "try")
    assert forked["points_at_origin"] == [{"path": "CMakeCache.txt", "kind": "build folder"}]
    assert (two.path / "try/second").read_text() == "second\n"
    two.bvfs("restore", project, "--at", "first")
    assert not (project / "second").exists()
