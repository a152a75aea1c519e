"""A git repository that two devices have changed."""

import shutil
from functools import partial

import pytest

from bvfs.model.operations import SetAttrs
from bvfs.namespace.plans.fork import plan_fork
from bvfs.namespace.plans.states import User
from tests.groups import copy_of, require_sound, working
from tests.replicas import converge
from tests.repositories import branches, commit, git, repository

LOSER = "sync-conflict/two/"


async def apart(pair, start, first, second, arrive=None):
    """Each function gets the repository's folder."""
    for device, work in zip((pair[0], *pair), (start, first, second), strict=True):
        async with working(device) as folder:
            work(folder / "repo")
        if work is start:
            await converge(*pair)
    await (arrive(*pair) if arrive else pair[0].sync())
    await converge(*pair)
    return copy_of(pair[1])


async def test_a_branch_that_moved_on_both_sides_keeps_the_winner(pair, arrive):
    sides = (lambda repo: commit(repo, "one")), (lambda repo: commit(repo, "two"))
    async with await apart(pair, repository, *sides, arrive) as folder:
        require_sound(repo := folder / "repo")
        assert branches(repo) == {"main": "one", LOSER + "main": "two"}
        assert git(repo, "status", "--short") == "?? two"
    listed = [path for each in pair[0].remote.path_states() for path in each]
    assert listed == [b"/repo/.git/refs/heads/sync-conflict/two/main"]
    async with working(pair[0]) as folder:
        git(folder / "repo", "branch", "-D", LOSER + "main")
    assert pair[0].vault.status()["conflicts"] == 0


async def test_a_ref_that_lost_counts_until_it_is_deleted_even_when_packed(pair):
    def work(name, repo):
        commit(repo, name)
        git(repo, "tag", "v1")

    one = pair[0]
    await apart(pair, repository, partial(work, "one"), partial(work, "two"))
    steps = ["gc", "-q"], ["branch", "-D", LOSER + "main"], ["tag", "-d", LOSER + "v1"]
    for step, left in zip(steps, (2, 1, 0), strict=True):
        async with working(one) as folder:
            git(folder / "repo", *step)
            require_sound(folder / "repo")
        assert one.vault.status()["conflicts"] == left


async def test_a_fork_counts_only_the_conflicts_that_arose_in_it(pair):
    async def commit_apart(path):
        for device, name in zip(pair, ("one", "two"), strict=True):
            async with working(device) as folder:
                commit(folder / path, name + path)
                git(folder / path, "tag", path)
                (folder / path / f"{path}.txt").write_text(name)
        await converge(*pair)

    one = pair[0]
    async with working(one) as folder:
        repository(folder / "repo")
    await converge(*pair)
    await commit_apart("repo")
    assert one.vault.status()["conflicts"] == 3
    await one.apply(*plan_fork(one.rows, one.rows.head(), b"/repo", b"/try", User(0, 0), 1))
    await converge(*pair)
    assert [device.vault.status()["conflicts"] for device in pair] == [3, 3]
    await commit_apart("try")
    assert [device.vault.status()["conflicts"] for device in pair] == [6, 6]


async def test_packing_and_pruning_on_either_side_lose_nothing(pair, arrive):
    dropped = []

    def start(repo):
        repository(repo)
        for name in "a", "b":
            git(repo, "switch", "-qc", name, "main")
            dropped.append(commit(repo, name))
        git(repo, "switch", "-q", "main")
        git(repo, "branch", "kept")
        git(repo, "pack-refs", "--all")

    def side(name, drops, needs):
        def work(repo):
            git(repo, "branch", f"needs-{name}", dropped[needs])
            git(repo, "branch", "-D", drops)
            commit(repo, name)
            git(repo, "tag", "-am", name, "v1")
            git(repo, "branch", {"one": "x", "two": "x/y"}[name])
            git(repo, "reflog", "expire", "--expire=now", "--all")
            git(repo, "gc", "-q", "--prune=now")

        return work

    async with await apart(pair, start, side("one", "a", 1), side("two", "b", 0), arrive) as folder:
        require_sound(repo := folder / "repo")
        assert branches(repo) == {
            "main": "one",
            "x": "one",
            LOSER + "main": "two",
            LOSER + "x/y": "two",
            "kept": "start",
            "needs-one": "b",
            "needs-two": "a",
        }
        assert git(repo, "tag").split() == [LOSER + "v1", "v1"]
        git(repo, "gc", "-q", "--prune=now")


async def test_stashes_a_detached_head_and_new_remotes_are_kept(pair):
    def side(name):
        def work(repo):
            (repo / "start").write_text(name)
            git(repo, "stash", "push", "-qm", name)
            git(repo, "remote", "add", name, "/nowhere")
            git(repo, "switch", "-q", "--detach")
            commit(repo, name)

        return work

    async with await apart(pair, repository, side("one"), side("two")) as folder:
        require_sound(repo := folder / "repo")
        assert branches(repo) == {"main": "start", LOSER + "detached": "two"}
        assert git(repo, "log", "-1", "--format=%s") == "one"
        assert git(repo, "stash", "list", "--format=%s").split("\n") == [
            "On main: two",
            "On main: one",
        ]
        assert git(repo, "remote").split() == ["one", "two"]


async def test_a_refresh_of_the_index_is_no_conflict(pair):
    def look(repo):
        git(repo, "status")

    for name, is_first in ("early", True), ("late", False):
        sides = [look, lambda repo: commit(repo, name)][:: 1 if is_first else -1]  # noqa: B023
        async with await apart(pair, repository if is_first else lambda _: None, *sides) as folder:
            assert branches(folder / "repo") == {"main": name}
            assert git(folder / "repo", "status", "--short") == ""


async def test_both_make_a_repository_in_one_place(pair, arrive):
    def side(name):
        return lambda repo: commit(repository(repo), name)

    async with await apart(pair, lambda _: None, side("one"), side("two"), arrive) as folder:
        require_sound(folder / "repo")
        assert branches(folder / "repo") == {"main": "one", LOSER + "main": "two"}


async def test_repositories_that_cannot_be_united_lie_side_by_side(pair):
    sides = repository, lambda repo: repository(repo, "--object-format=sha256")
    async with await apart(pair, lambda _: None, *sides) as folder:
        require_sound(folder / "repo")
        (copy,) = (folder / "repo").glob(".git (conflict two *)")
        assert len(git(folder, "--git-dir", copy, "rev-parse", "main")) == 64
        git(folder, "--git-dir", copy, "fsck")


@pytest.mark.parametrize("order", [1, -1])
async def test_a_commit_wins_over_deleting_the_repository(pair, order):
    sides = [shutil.rmtree, lambda repo: commit(repo, "new")][::order]
    async with await apart(pair, repository, *sides) as folder:
        assert require_sound(folder / "repo") == {"start", "new"}


async def test_submodules_and_work_trees_are_settled_each_by_itself(pair):
    def start(repo):
        library = repository(repo.with_name("library"))
        git(
            repository(repo),
            "-c",
            "protocol.file.allow=always",
            "submodule",
            "add",
            library,
            "a/lib",
        )
        git(repo, "commit", "-qm", "add")
        git(repo, "worktree", "add", "-qb", "side", "../side")

    def first(repo):
        commit(repo / "a/lib", "one in lib")
        commit(repo, "one")

    def second(repo):
        commit(repo / "a/lib", "two in lib")
        commit(repo.with_name("side"), "two")

    async with await apart(pair, start, first, second) as folder:
        require_sound(repo := folder / "repo")
        assert branches(repo) == {"main": "one", "side": "two"}
        assert git(folder / "side", "status", "--short") == ""
        assert branches(repo / "a/lib") == {"main": "one in lib", LOSER + "main": "two in lib"}
        git(repo / "a/lib", "fsck")


async def test_what_is_moved_or_linked_across_the_edge_of_a_repository_arrives(pair):
    one, two = pair
    async with working(one) as folder:
        repository(folder / "repo")
    await one.write(b"/outside", b"goes in")
    await converge(one, two)
    for device, name in (one, "one"), (two, "two"):
        async with working(device) as folder:
            commit(folder / "repo", name)
    for name in b"moved", b"linked":
        await two.write(b"/repo/.git/" + name, name)
    await two.move(b"/outside", b"/repo/.git/inside")
    await two.move(b"/repo/.git/moved", b"/moved")
    await two.names.link(two.node(b"/repo/.git/linked").id, two.remote.top, b"linked", two.by)
    tree = await converge(one, two)
    assert (tree[b"moved"], tree[b"linked"]) == (b"moved", b"linked")
    assert (tree[b"repo/.git/inside"], tree[b"repo/.git/linked"]) == (b"goes in", b"linked")
    assert not {b"outside", b"repo/.git/moved"} & tree.keys()


async def test_a_hook_keeps_its_new_mode_and_the_bytes_that_lost_are_in_its_history(pair):
    one, two = pair
    async with working(one) as folder:
        repository(folder / "repo")
    await one.write(hook := b"/repo/.git/hook", b"old")
    await converge(one, two)
    await one.write(hook, b"one")
    await two.write(hook, b"two")
    await two.names.set_attrs(SetAttrs(1, two.node(hook).id, 0o755), two.by)
    assert (await converge(one, two))[hook[1:]] == b"one"
    assert one.node(hook).mode & 0o777 == 0o755
    assert await two.versions(hook) == [b"old", b"one", b"two", b"one"]
