import hashlib
import random
import stat
import zlib
from contextlib import suppress
from functools import partial

import pytest

from bvfs.content.reader import same_bytes
from bvfs.model.errors import BvfsError
from bvfs.model.operations import SetAttrs, SetXattr
from bvfs.namespace import paths
from bvfs.namespace.plans.fork import plan_fork
from bvfs.namespace.plans.merge.plan import Merge
from bvfs.namespace.plans.merge.values import ContentAccess
from bvfs.namespace.plans.moves import plan_removal
from bvfs.namespace.plans.states import User
from bvfs.namespace.scratch import Scratch
from tests.namespace.plans.test_pruning import TAG

SEEDS = 20
TEXT = b"1\n2\n3\n4\n5\n"
FIRST, LAST, BOTH = b"one\n2\n3\n4\n5\n", b"1\n2\n3\n4\nfive\n", b"one\n2\n3\n4\nfive\n"
BASE = {"a": TEXT, "b": b"b", "d": None, "d/c": b"c", "e": None}


class Side:
    """A folder, changed by commands such as `mv a b; rm d`."""

    def __init__(self, tree, top):
        self.tree, self.top = tree, top

    def at(self, name):
        return paths.join(self.top, name.encode())

    def run(self, commands):
        for command in filter(None, commands.split("; ")):
            verb, *words = command.split()
            getattr(self, verb)(*words)

    def write(self, name, data):
        data = {"TEXT": TEXT, "FIRST": FIRST, "LAST": LAST, "TAG": TAG}.get(data, data.encode())
        self.tree.write(self.at(name), data)

    def sed(self, name, data):
        self.write("sed.tmp", data)
        self.mv("sed.tmp", name)

    def vim(self, name, data):
        self.mv(name, name + "~")
        self.write(name, data)
        self.rm(name + "~")

    def mkdir(self, name):
        self.tree.mkdir(self.at(name))

    def mv(self, name, new):
        self.tree.move(self.at(name), self.at(new))

    def ln(self, name, new):
        self.tree.link(self.at(name), self.at(new))

    def symlink(self, name, target):
        self.tree.make(self.at(name), stat.S_IFLNK | 0o777, target=target.encode())

    def rm(self, name):
        tree = self.tree
        tree.apply(plan_removal(tree.rows, tree.rows.head(), self.at(name), tree.now(), 0))

    def chmod(self, name, mode):
        self.tree.apply([SetAttrs(self.tree.now(), self.node(name).id, mode=int(mode, 8))])

    def xattr(self, name, key):
        self.tree.apply([SetXattr(self.tree.now(), self.node(name).id, key.encode(), b"1")])

    def node(self, name):
        return self.tree.node(self.at(name))

    def files(self):
        return {
            path.decode(): self.tree.read(self.at(path.decode())) if node.is_file else node.target
            for path, node in paths.walk(self.tree.rows, self.tree.node(self.top))
            if path
        }

    def picture(self):
        """With modes and hard links."""
        nodes = {name: self.node(name) for name in self.files()}
        return {
            name: (data, nodes[name].mode, [n for n in nodes if nodes[n].id == nodes[name].id])
            for name, data in self.files().items()
        }


def fork(tree, target=b"/fork"):
    tree.apply(plan_fork(tree.rows, tree.rows.head(), b"/origin", target, User(0, 0), tree.now()))
    return Side(tree, target)


def planned(tree, path=b"/fork", **options):
    content = ContentAccess(tree.reader.stream, partial(same_bytes, tree.reader))
    return Merge(
        tree.rows, tree.rows.head(), path, content, Scratch(tree.rows).skip_below, **options
    )


def merge(tree, path=b"/fork", **options):
    """Merge as with markers. Returns the paths in conflict."""
    plan = planned(tree, path, **options)
    tree.apply(plan.operations(tree.now(), tree.store))
    assert tree.check() == []
    return sorted({conflict.path.decode() for conflict in plan.conflicts})


def changed(**changes):
    """BASE with these files, where `__` is a slash and False is absent."""
    files = BASE | {name.replace("__", "/"): data for name, data in changes.items()}
    return {name: data for name, data in files.items() if data is not False}


@pytest.fixture
def ours(tree):
    tree.mkdir(b"/origin")
    side = Side(tree, b"/origin")
    side.run("write a TEXT; write b b; mkdir d; write d/c c; mkdir e")
    return side


@pytest.fixture
def theirs(tree, ours):
    return fork(tree)


CLEAN = [
    ("", "", BASE),
    ("write b 1", "write d/c 2; write n 3", changed(b=b"1", d__c=b"2", n=b"3")),
    ("write a FIRST", "write a LAST", changed(a=BOTH)),
    ("sed a FIRST", "vim a LAST", changed(a=BOTH)),
    ("mv a z", "write a LAST", changed(a=False, z=LAST)),
    ("mv a z; sed z FIRST", "sed a LAST", changed(a=False, z=BOTH)),
    ("vim a FIRST; mv a d/z", "sed a LAST", changed(a=False, d__z=BOTH)),
    ("mv a z", "mv a z", changed(a=False, z=TEXT)),
    ("mv d z", "write d/n n", changed(d=False, d__c=False, z=None, z__c=b"c", z__n=b"n")),
    ("write a FIRST", "mv a t; mv b a; mv t b", changed(a=b"b", b=FIRST)),
    ("write d/c 1", "mv d t; mv e d; mv t e", changed(d__c=False, e__c=b"1")),
    ("rm b", "rm b; rm d", changed(b=False, d=False, d__c=False)),
    ("write d/n n", "rm d", changed(d__c=False, d__n=b"n")),
    ("write d/c 1", "rm d; mkdir d; write d/c c", changed(d__c=b"1")),
    ("write n 1", "write n 1", changed(n=b"1")),
    ("mkdir n; write n/x x", "mkdir n; write n/y y", changed(n=None, n__x=b"x", n__y=b"y")),
    ("", "rm d; write d 1; rm b; mkdir b", changed(d=b"1", d__c=False, b=None)),
    ("", "rm b; symlink b a", changed(b=b"a")),
    ("write b 1; write b b", "rm b", changed(b=False)),
]


@pytest.mark.parametrize("swap", [False, True])
@pytest.mark.parametrize(("one", "other", "expected"), CLEAN)
def test_changes_that_do_not_clash_are_merged(tree, ours, theirs, swap, one, other, expected):
    ours.run(other if swap else one)
    theirs.run(one if swap else other)
    before = theirs.files()
    assert merge(tree) == []
    assert (ours.files(), theirs.files()) == (expected, before)
    assert planned(tree).changes() == []


def marked(one, other):
    return b"<<<<<<< origin\n%s\n=======\n%s\n>>>>>>> fork\n" % (one, other)


@pytest.mark.parametrize(
    ("one", "other", "conflict", "expected"),
    [
        ("write b 1", "write b 2", "b", changed(b=marked(b"1", b"2"))),
        ("write n 1", "write n 2", "n", changed(n=marked(b"1", b"2"))),
        ("write b 1\0", "write b 2\0", "b", changed(b=b"1\0", **{"b~fork": b"2\0"})),
        ("write b 1", "rm b; symlink b a", "b", changed(b=b"1", **{"b~fork": b"a"})),
        ("write b 1", "rm b", "b", changed(b=b"1")),
        ("rm d", "write d/c 2", "d/c", changed(d__c=b"2")),
        ("mv b x", "rm b", "x", changed(b=False, x=b"b")),
        ("mv b x", "mv b y", "x", changed(b=False, x=b"b")),
        ("mkdir n", "write n 2", "n", changed(n=None, **{"n~fork": b"2"})),
        ("write n 1", "mv b n", "n", changed(b=False, n=b"1", **{"n~fork": b"b"})),
        ("mv e d/e", "mv d e/d", "d", changed(e=False, d__e=None)),
        ("chmod b 600", "chmod b 755", "b", BASE),
    ],
)
def test_a_conflict_is_named_and_loses_no_work(tree, ours, theirs, one, other, conflict, expected):
    ours.run(one)
    theirs.run(other)
    assert merge(tree) == [conflict]
    assert ours.files() == expected
    assert merge(tree) == []


def test_modes_and_attributes_merge_beside_content(tree, ours, theirs):
    ours.run("write a FIRST; xattr a user.ours")
    theirs.run("chmod a 755; xattr a user.theirs; chmod d 700")
    assert merge(tree) == []
    assert [stat.S_IMODE(ours.node(name).mode) for name in "ad"] == [0o755, 0o700]
    assert tree.rows.xattrs(ours.node("a")).keys() == {b"user.ours", b"user.theirs"}
    assert ours.files() == changed(a=FIRST)


def test_a_second_merge_brings_only_what_is_new(tree, ours, theirs):
    theirs.run("write b 2; write n TEXT; sed n TEXT; write gone 1")
    merge(tree)
    ours.run("write b b; rm gone; mv n m; write m FIRST")
    theirs.run("write n LAST")
    assert [tuple(change) for change in planned(tree).changes()] == [(b"m", "modified")]
    assert merge(tree) == []
    assert ours.files() == changed(m=BOTH)


def test_scratch_waits_for_a_merge_of_everything(tree, ours):
    ours.run("mkdir .git; write .git/HEAD 1; mkdir d/__pycache__")
    before = ours.files()
    theirs = fork(tree)
    theirs.run("write .git/HEAD 2; mkdir node_modules; write b 2; write d/CACHEDIR.TAG TAG")
    assert merge(tree) == []
    assert ours.files() == before | {"b": b"2"}
    ours.run("write b b")
    assert merge(tree, everything=True) == []
    assert ours.files() == theirs.files() | {"b": b"b", ".git/HEAD": b"1"}


def test_a_folder_that_holds_a_git_outlasts_its_deletion_in_the_fork(tree, ours, theirs):
    ours.run("mkdir d/.git")
    theirs.run("rm d")
    assert merge(tree) == []
    assert ours.files() == changed(d__c=False, **{"d/.git": None})


def test_a_fork_may_lie_inside_its_origin_and_both_may_move(tree, ours):
    fork(tree, b"/origin/try").run("write b 2")
    tree.move(b"/origin", b"/moved")
    assert merge(tree, b"/moved/try") == []
    assert tree.read(b"/moved/b") == tree.read(b"/moved/try/b") == b"2"


def test_what_cannot_be_merged_is_refused(tree, ours, theirs):
    for path, message in (b"/origin", "not a fork"), (b"/fork/d", "holds it, /fork"):
        with pytest.raises(BvfsError, match=message):
            planned(tree, path)
    ours.rm("")
    with pytest.raises(BvfsError, match="origin of /fork was deleted"):
        planned(tree)


def shake(side, dice, count):
    for _ in range(count):
        files = side.files()
        folder = dice.choice(["", *(name + "/" for name in files if files[name] is None)])
        old, new = dice.choice([*files] or ["a"]), folder + dice.choice("abcde")
        data = dice.choice(["TEXT", "FIRST", "LAST", "x\0", "y"])
        commands = [f"write {new} {data}", f"write {old} {data}", f"sed {old} {data}"]
        commands += [f"mkdir {new}", f"mv {old} {new}", f"mv {old} {new}", f"ln {old} {new}"]
        commands += [f"rm {old}", f"chmod {old} 7{dice.randrange(8)}0", f"symlink {new} x"]
        with suppress(BvfsError):
            side.run(dice.choice(commands) if files else "mkdir a")


@pytest.mark.parametrize("seed", range(SEEDS))
def test_an_origin_that_stood_still_becomes_its_fork_at_each_merge(tree, ours, seed):
    dice = random.Random(seed)
    shake(ours, dice, 10)
    theirs = fork(tree)
    for _ in range(3):
        shake(theirs, dice, 10)
        assert merge(tree) == []
        assert ours.picture() == theirs.picture()


@pytest.mark.parametrize("seed", range(SEEDS))
def test_any_two_sides_merge_and_keep_the_new_files_of_both(tree, ours, theirs, seed):
    dice = random.Random(seed)
    for turn in range(3):
        for side in ours, theirs:
            shake(side, dice, 8)
            folder = dice.choice(["", *(n + "/" for n, d in side.files().items() if d is None)])
            side.write(f"{folder}{turn}{side is ours}", f"{turn}{side is ours}")
        merge(tree)
        assert {b"%dTrue" % turn, b"%dFalse" % turn} <= set(ours.files().values())
        assert planned(tree).changes() == []


def update(tree, path=b"/fork", **options):
    return merge(tree, path, **{"updater": User(0, 0), **options})


@pytest.mark.parametrize(("one", "other", "expected"), CLEAN)
def test_an_update_and_a_merge_leave_both_sides_equal(tree, ours, theirs, one, other, expected):
    ours.run(one)
    theirs.run(other)
    before = ours.files()
    assert update(tree) == []
    assert (ours.files(), theirs.files()) == (before, expected)
    assert merge(tree) == []
    assert ours.files() == expected


def test_a_conflict_that_was_settled_in_the_fork_does_not_come_again(tree, ours, theirs):
    ours.run("write b ours; write n 1; write gone 1")
    theirs.run("write b theirs")
    assert update(tree) == ["b"]
    assert theirs.files()["b"] == b"<<<<<<< fork\ntheirs\n=======\nours\n>>>>>>> origin\n"
    theirs.run("write b both; rm gone")
    ours.run("write n 2")
    assert merge(tree) == []
    assert ours.files() == changed(b=b"both", n=b"2")


@pytest.mark.parametrize("seed", range(SEEDS))
def test_sides_that_take_turns_become_equal_each_time(tree, ours, seed):
    dice = random.Random(seed)
    theirs = fork(tree)
    for _ in range(6):
        side, bring = dice.choice([(ours, update), (theirs, merge)])
        shake(side, dice, 8)
        wanted = side.picture()
        assert bring(tree, everything=dice.random() < 0.3) == []
        assert ours.picture() == theirs.picture() == wanted


def test_scratch_keeps_its_own_base_through_an_update(tree, ours):
    ours.run("mkdir d/.venv; write d/.venv/a 1; write d/.venv/b 1")
    theirs = fork(tree)
    ours.run("write d/.venv/a 2; mv d z")
    theirs.run("rm d/.venv/b")
    assert update(tree) == merge(tree, everything=True) == []
    assert {n: d for n, d in ours.files().items() if ".venv/" in n} == {"z/.venv/a": b"2"}


def test_the_owner_of_a_fork_does_not_become_the_owner_of_its_origin(tree, ours):
    user, owner = User(7, 7), ours.node("a").uid
    tree.apply(plan_fork(tree.rows, tree.rows.head(), b"/origin", b"/fork", user, tree.now()))
    theirs = Side(tree, b"/fork")
    ours.run("write a FIRST; write n 1")
    assert update(tree, updater=user) == []
    assert {theirs.node(name).uid for name in theirs.files()} == {7}
    theirs.run("write n 2")
    assert merge(tree) == []
    assert {ours.node(name).uid for name in ours.files()} == {owner}


def test_forks_are_left_out_of_forks_and_of_merges(tree, ours):
    one, two = fork(tree, b"/origin/one"), fork(tree, b"/origin/two")
    assert one.files() == two.files() == BASE
    fork(tree, b"/origin/two/three")
    assert update(tree, b"/origin/one") == merge(tree, b"/origin/two", everything=True) == []
    assert one.files() == BASE
    assert "three" not in ours.files()


@pytest.mark.parametrize("done", range(1, 10))
def test_a_new_repository_that_was_cut_short_is_finished_by_the_next(tree, ours, theirs, done):
    body = b"commit 0\0"
    name = hashlib.sha1(body).hexdigest()
    loose = f".git/objects/{name[:2]}"
    for folder in ".git", ".git/objects", loose, ".git/refs", ".git/refs/heads":
        theirs.mkdir(folder)
    tree.write(theirs.at(f"{loose}/{name[2:]}"), zlib.compress(body))
    theirs.write(".git/refs/heads/main", name)
    theirs.write(".git/HEAD", "ref: refs/heads/main\n")
    tree.apply(planned(tree).operations(tree.now(), tree.store)[:done])
    assert merge(tree) == []
    assert ours.files().keys() == {*theirs.files(), ".git/config"}


@pytest.mark.parametrize("done", range(9))
def test_a_merge_that_was_cut_short_is_finished_by_the_next(tree, ours, theirs, done):
    ours.run("write a FIRST")
    theirs.run(
        "write a LAST; mv a t; mv b a; mv t b; mv d/c e/c; rm d; write d 1; mkdir n; ln d n/x"
    )
    operations = planned(tree).operations(tree.now(), tree.store)
    assert len(operations) > done
    tree.apply(operations[:done])
    assert merge(tree) == []
    assert ours.files() == theirs.files() | {"b": BOTH}
