import os
from itertools import islice

import pytest

from bvfs.namespace import git as layout
from bvfs.namespace.git import GitPart
from tests.repositories import commit, git, repository

LOOSE = "objects/ab/" + "c" * 38
PARTS = {
    GitPart.OBJECT: [LOOSE, f"objects/pack/pack-{'a' * 40}.idx", f"modules/a/b/{LOOSE}"],
    GitPart.REF: ["HEAD", "packed-refs", "refs/heads/config", "modules/a/refs/heads/hooks/x"],
    GitPart.INDEX: ["index", "worktrees/w/index", "modules/a/index"],
    GitPart.CODE: [
        "",
        "config",
        "hooks/a.lock",
        "modules/a/b/config",
        "worktrees/w/config.worktree",
    ],
    GitPart.OTHER: ["objects/info/alternates", "logs/HEAD", "logs/refs/heads/config", "index.lock"],
}


def test_each_file_of_a_repository_is_known_by_its_path():
    for part, names in PARTS.items():
        for name in names:
            for top in ".git", "/a/.git":
                assert layout.part_of(f"{top}/{name}".rstrip("/").encode()) is part, name
    assert layout.part_of(b"a.git/config") is layout.part_of(b".github/hooks") is None
    assert layout.split(b"/a/.git/refs/x") == (b"/a/.git", b"refs/x")


@pytest.mark.parametrize("hashed", ["sha1", "sha256"])
@pytest.mark.parametrize("version", "234")
def test_a_refresh_of_the_index_is_told_from_a_change(tmp_path, version, hashed):
    repository(tmp_path, f"--object-format={hashed}")
    for name in "s" * 200, "stop":
        commit(tmp_path, name)
    (tmp_path / "later").touch()
    git(tmp_path, "add", *["-N"] * (version != "2"), "later")
    git(tmp_path, "update-index", "--index-version", version)
    index = (tmp_path / ".git/index").read_bytes
    before = index()
    os.utime(tmp_path / "stop", (1, 1))
    git(tmp_path, "status")
    assert index() != before
    assert layout.is_refresh(before, index())
    assert not layout.is_refresh(before, index()[:-1])
    git(tmp_path, "update-index", "--chmod=+x", "stop")
    assert not layout.is_refresh(before, index())


ODD = [b"a b", b"..", b"x.lock", b"-x", b"@", b"a@{b", b"\xff\n", b"a//b", b"HEAD", b"a/.b", b"a."]


@pytest.mark.parametrize("name", [*ODD, b"fix/it", "é".encode()])
def test_git_agrees_on_names_and_accepts_those_of_a_loser(tmp_path, name):
    def accepted(branch):
        return "fatal" not in git(tmp_path, "check-ref-format", "--branch", branch, check=False)

    assert name == b"@" or layout.is_branch_name(name) == accepted(name)
    assert all(map(accepted, islice(layout.names_for_loser(name, name), 3)))


def test_packed_refs_are_read(tmp_path):
    tip = git(repository(tmp_path), "rev-parse", "HEAD").encode()
    git(tmp_path, "tag", "-am", "one", "one")
    git(tmp_path, "pack-refs", "--all")
    refs = layout.packed_refs((tmp_path / ".git/packed-refs").read_bytes())
    assert (refs.pop(b"refs/heads/main"), list(refs)) == (tip, [b"refs/tags/one"])
