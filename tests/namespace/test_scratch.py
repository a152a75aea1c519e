import stat

import pytest

from bvfs.model.units import DAY
from bvfs.namespace import paths
from bvfs.namespace.history import trash
from bvfs.namespace.history.ages import Ages
from bvfs.namespace.history.diff import Comparison, Side
from bvfs.namespace.scratch import DEFAULT_PATTERNS, Scratch, in_force
from bvfs.search.file_tree import FileTree as Searched
from bvfs.search.file_tree import Scope
from bvfs.upkeep.retention import daily_policies
from tests.clocks import follow
from tests.namespace.plans.merge.test_plan import fork, planned
from tests.namespace.plans.test_pruning import TAG, log, prune

RELEASED = r"""node_modules/ .venv/ __pycache__/ CACHEDIR.TAG *.swp *.swo .*.sw[a-px] .*.swpx
    *.kate-swp .#* \#*# *.*-journal *-wal *-shm""".split()  # noqa: SIM905
WORK = b"""raft-wal/log.go archive-wal posix-shm v1.2-journal 2024.05-journal/may.md x.swp/a
    .x.swp/a .x.swp/deep/a #a#/a .#a/a .x.kate-swp/a macro.swp model.swo .intro.swf .#main.c.1.4
    p/node_modules p/.venv p/__pycache__ CACHEDIR.TAG/a odd/CACHEDIR.TAG/a odd/a 4913""".split()
SCRATCH = b"""node_modules/p/a .venv/a b/__pycache__/a.pyc .a.swp b/.a.txt.swo .a.swx .a.kate-swp
    .#a.txt #a.txt# x.swp/.a.swp cache/a""".split()


@pytest.fixture(autouse=True)
def time_passes_as_the_tree_says(tree, monkeypatch):
    follow(tree, monkeypatch)


def write(tree, path, data):
    for depth in range(1, len(names := paths.parts(path))):
        if tree.node(folder := b"/" + b"/".join(names[:depth])) is None:
            tree.mkdir(folder)
    tree.write(path, data)


def tend(tree, patterns=None):
    tree.time += 2 * DAY
    for policy in daily_policies(Ages(tree.rows), None, Scratch(tree.rows, patterns)):
        prune(tree, **policy._asdict())


def in_trash(tree, patterns=None):
    skip = Scratch(tree.rows, patterns).skip_below(b"/")
    return {item.path for item in trash.below(tree.rows, b"/", skip)}


@pytest.mark.parametrize("patterns", [None, [*RELEASED, "*.o"]], ids=["default", "added-to"])
def test_certain(tree, patterns):
    """No name alone hides or erases work, and what is left out is counted."""
    tree.mkdir(b"/origin")
    fork(tree)
    write(tree, b"/fork/cache/CACHEDIR.TAG", TAG)
    start, rows = tree.rows.head(), tree.rows
    for data in b"1", b"2":
        for path in WORK + SCRATCH:
            write(tree, b"/fork/" + path, data)
    in_fork = {b"fork/" + path for path in WORK}

    skip = Scratch(rows, patterns).skip_below(b"/")
    compared = Comparison(rows, *(Side(tree.node(b"/", seq), seq) for seq in (start, rows.head())))
    assert {each.path for each in compared.differences(skip)} == in_fork
    assert compared.left_out(skip) == len(SCRATCH)
    assert {each.path for each in planned(tree).changes()} == set(WORK)
    assert planned(tree).left_out() == len(SCRATCH) + 1
    searched = Searched(rows, tree.reader, patterns).changes(0, rows.head(), Scope())
    assert {path[1:] for path, _ in searched} == in_fork

    for path in WORK + SCRATCH:
        tree.remove(b"/fork/" + path)
    assert in_trash(tree, patterns) == in_fork
    tend(tree, patterns)
    assert {p for p in WORK + SCRATCH if log(tree, b"/fork/" + p) == [b"1", b"2"]} == set(WORK)
    assert {p for p in WORK + SCRATCH if log(tree, b"/fork/" + p) == [None, None]} == set(SCRATCH)


def test_released_defaults_become_safe_and_a_users_own_patterns_stay():
    assert sorted(in_force([*RELEASED, "*.o"])) == sorted([*DEFAULT_PATTERNS, "*.o"])
    assert in_force(["*.swp", "*-wal"]) == ["*.swp", "*-wal"]


def test_a_lock_that_is_a_link_is_scratch(tree):
    tree.make(b"/.#a", stat.S_IFLNK | 0o777, target=b"me@host.1")
    assert Scratch(tree.rows).covers(b"/.#a", tree.rows.head())


def test_a_tag_that_is_too_short_for_its_signature_marks_nothing(tree):
    write(tree, b"/d/CACHEDIR.TAG", b"")
    tree.write(b"/d/a", b"1")
    assert not Scratch(tree.rows).covers(b"/d/a", tree.rows.head())


@pytest.mark.parametrize("deleted", [False, True])
def test_a_folder_that_once_had_a_tag_holds_work(tree, deleted):
    write(tree, b"/d/CACHEDIR.TAG", TAG)
    tree.remove(b"/d/CACHEDIR.TAG")
    tree.write(b"/d/a", b"1")
    tree.remove(b"/d/a")
    if deleted:
        tree.remove(b"/d")
    assert in_trash(tree) == {b"d/a"}
    tend(tree)
    assert log(tree, b"/d/a") == [b"1"]


@pytest.mark.parametrize("new", [b"/node_modules", b"/.venv"])
def test_work_that_is_moved_into_scratch_keeps_the_past_that_it_had(tree, new):
    for data in b"1", b"2":
        write(tree, b"/lib/a", data)
    tree.move(b"/lib", new)
    for data in b"3", b"4":
        tree.write(new + b"/a", data)
    tend(tree)
    assert log(tree, new + b"/a") == [b"1", b"2", None, b"4"]


@pytest.mark.parametrize(
    ("aside", "pause", "is_listed"),
    [
        (b"report-2023.txt", 0, True),
        (b"report.txt.old", DAY, True),
        (b"report.txt___jb_old___", 0, False),
        (b"~WRL0001.tmp", 0, False),
    ],
)
def test_only_an_editors_backup_is_kept_out_of_the_trash(tree, aside, pause, is_listed):
    tree.write(b"/report.txt", b"1")
    tree.move(b"/report.txt", b"/" + aside)
    tree.write(b"/report.txt", b"2")
    tree.time += pause
    tree.remove(b"/" + aside)
    assert in_trash(tree) == ({aside} if is_listed else set())


def test_a_file_is_in_the_trash_though_the_name_that_it_was_made_under_is_used_again(tree):
    tree.write(b"/draft", b"1")
    tree.move(b"/draft", b"/letter")
    tree.write(b"/draft", b"2")
    tree.remove(b"/letter")
    assert in_trash(tree) == {b"letter"}


def test_vims_probe_is_left_out_of_the_trash_but_not_lost(tree):
    tree.write(b"/4913", b"")
    tree.remove(b"/4913")
    assert in_trash(tree) == set()
    assert [item.path for item in trash.below(tree.rows, b"/")] == [b"4913"]
