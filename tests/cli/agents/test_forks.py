import json
import os
import subprocess
import sys

from tests.repositories import commit, git, repository


def test_forks_are_listed_with_what_is_yet_to_merge(plain):
    for path in "/project/a", "/other/a":
        plain("put", "-", path, input="base\n")
    for origin, fork in ("/project", "/try"), ("/other", "/second"), ("/project", "/gone"):
        plain("fork", origin, fork)
    plain("rm", "/gone")
    for path in "/try/a", "/try/b", "/try/.venv/x", "/project/c":
        plain("put", "-", path, input=path)

    def listed(*path):
        found = json.loads(plain("forks", *path, "--json").stdout)
        return [(each["name"], each["path"], each["origin"], each["changes"]) for each in found]

    assert listed() == [("try", "/try", "/project", 2), ("second", "/second", "/other", 0)]
    plain("merge", "/try", "--update")
    plain("put", "-", "/project/c", input="later")
    plain("prune", "--keep", "1", "--yes")
    assert listed("/project") == [("try", "/try", "/project", 2)]
    plain("merge", "/try")
    plain("rm", "/other")
    assert listed() == [("try", "/try", "/project", 0), ("second", "/second", None, 0)]


def test_a_fork_names_what_points_at_its_origin_and_the_forks_that_it_leaves_out(mount):
    origin = repository(mount.path / "project")
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", origin / ".venv"], check=True)
    (packages,) = origin.glob(".venv/lib/*/site-packages")
    (packages / "own.pth").write_text(f"{origin}/src\n")
    (packages / "other.pth").write_text(f"{origin}2/src\n")
    for name, target in ("absolute", origin / "start"), ("near", "start"), ("far", "/etc"):
        (origin / name).symlink_to(target)
    git(origin, "worktree", "add", "-q", "tree")
    made = mount.json("fork", origin, origin / "one")
    assert {each["path"]: each["kind"] for each in made["points_at_origin"]} == {
        ".venv": "virtual environment",
        f"{packages.relative_to(origin)}/own.pth": "editable install",
        "absolute": "symbolic link",
        "tree/.git": "git worktree",
        ".git/worktrees/tree/gitdir": "git worktree",
    }
    said = mount.bvfs("fork", origin, origin / "two").stderr
    assert "Left out 1 other fork, such as one" in said
    assert "  .venv (virtual environment)" in said
    assert "one" not in os.listdir(origin / "two")


def test_restore_says_when_it_leaves_a_changed_git_alone(mount):
    origin = repository(mount.path / "project")
    mount.bvfs("snapshot", "create", "then", cwd=origin)
    os.utime(origin / "start", (1, 1))
    git(origin, "status")
    assert ".git" not in mount.bvfs("restore", origin, "--at", "then").stderr
    commit(origin, "later")
    assert f"Leaving {origin}/.git alone" in mount.bvfs("restore", origin, "--at", "then").stderr
    assert "Leaving" not in mount.bvfs("restore", origin / ".git", "--at", "then").stderr
    assert git(origin, "log", "--format=%s") == "start"
