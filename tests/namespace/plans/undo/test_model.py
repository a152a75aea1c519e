"""Random commands, some at once, are undone in random order."""

import random
import stat
from collections import Counter
from itertools import count

import pytest

from bvfs.catalog.tables.activities import stretches
from bvfs.model import activities
from tests.mounts import SCALE, SEED
from tests.undoing import activity, chmod, picture, plan, save, set_xattr, undo

LINES = 3
FILE, FOLDER, LINK = stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK


class Model:
    """Facts by key, and for each activity the facts that it changed, with their old values.

    ("name", N) is a name's folder, its text and its file. The other keys are about a file. No text
    of a name and no content comes twice, so it is never in doubt which file a name stands for.
    """

    def __init__(self, tree, rng):
        self.tree, self.rng, self.numbers = tree, rng, count(1)
        self.facts = {("mode", 0): FOLDER | 0o755}
        self.trails = {}
        self.arrived = {}  # By activity and file: what the file was like when it got its name.

    def names(self, facts=None):
        return {k[1]: v for k, v in (facts or self.facts).items() if k[0] == "name" and v}

    def path(self, name):
        if name == 0:
            return b""
        folder, text, _ = self.facts["name", name]
        return self.path(folder) + b"/" + text

    def kind(self, file):
        return stat.S_IFMT(self.facts["mode", file])

    def body(self, file):
        if ("line", file, 0) not in self.facts:
            return self.facts.get(("body", file))
        return b"".join(b"-%d\n%d\n" % (n, self.facts["line", file, n]) for n in range(LINES))

    def picture(self):
        found, first = {}, {}
        files = {b"/": 0} | {self.path(name): file for name, (*_, file) in self.names().items()}
        for path, file in sorted(files.items()):
            about = self.facts["mode", file], self.body(file), self.facts.get(("note", file))
            found[path] = *about, first.setdefault(file, path)
        return found

    def set(self, by, key, value):
        trail, old = self.trails.setdefault(by, []), self.facts.get(key)
        if key[0] != "name" and (own := [each for each in trail if each[::2] == (key, old)]):
            trail.remove(own[0])  # Only its net change counts.
            old = own[0][1]
        trail.append((key, old, value))
        if key[0] == "name" and value and not self.facts.get(key):
            self.arrived[by, value[2]] = self.about(value[2], self.facts)
        self.facts[key] = value

    def step(self, by):
        rng, tree, number, names = self.rng, self.tree, next(self.numbers), self.names()
        folder = rng.choice([0, *(n for n, (*_, f) in names.items() if self.kind(f) == FOLDER)])
        fresh = b"n%d" % number
        new = self.path(folder) + b"/" + fresh
        if len(names) < 4 or rng.random() < 0.15:
            return self.make(by, number, (folder, fresh, number), new)
        name = rng.choice(list(names))
        file, path = names[name][2], self.path(name)
        kind = self.kind(file)
        match rng.choice(["write"] * 5 + ["move", "move", "remove", "link", "chmod", "note"]):
            case "write" if kind == FILE:
                if ("line", file, 0) in self.facts:
                    self.set(by, ("line", file, rng.randrange(LINES)), number)
                else:
                    self.set(by, ("body", file), b"\0%d" % number)
                if ("linkable", file) not in self.facts and rng.random() < 0.5:
                    save(tree, path, self.body(file))
                else:
                    tree.write(path, self.body(file))
            case "move" if not new.startswith(path + b"/"):
                tree.move(path, new)
                self.set(by, ("name", name), (folder, fresh, file))
            case "remove":
                doomed = [n for n in names if (self.path(n) + b"/").startswith(path + b"/")]
                for each in sorted(doomed, key=self.path, reverse=True):
                    tree.remove(self.path(each))
                    self.set(by, ("name", each), None)
            case "link" if kind == FILE and ("linkable", file) in self.facts:
                tree.link(path, new)
                self.set(by, ("name", number), (folder, fresh, file))
            case "chmod" if kind != LINK:
                chmod(tree, path, number % 0o1000)
                self.set(by, ("mode", file), kind | number % 0o1000)
            case "note" if kind != LINK:
                set_xattr(tree, path, b"%d" % number)
                self.set(by, ("note", file), b"%d" % number)

    def make(self, by, file, name, path):
        what = self.rng.choice(["text", "text", "binary", "folder", "symlink"])
        mode = {"folder": FOLDER | 0o755, "symlink": LINK | 0o777}.get(what, FILE | 0o644)
        self.facts["mode", file] = mode
        if what == "text":
            self.facts |= {("line", file, n): 0 for n in range(LINES)}
        elif what != "folder":
            self.facts["body", file] = (b"\0%d" if what == "binary" else b"to %d") % file
        if self.rng.random() < 0.4:
            self.facts["linkable", file] = True
        self.tree.make(path, mode, target=self.body(file) if what == "symlink" else None)
        if stat.S_ISREG(mode):
            self.tree.write(path, self.body(file))
        self.set(by, ("name", file), name)

    def about(self, file, facts):
        return {k: v for k, v in facts.items() if k[0] != "name" and k[1] == file and v is not None}

    def without(self, by):
        """The facts with an activity's changes taken out. None if that is a conflict.

        A file that is to go must be as the activity made it, and one that is to change must still
        be there. A folder stays, or returns, for the sake of what lies in it.
        """
        facts, trail = dict(self.facts), self.trails[by]
        made = {new[2] for key, old, new in trail if key[0] == "name" and not old}
        removed = {old[2] for key, old, new in trail if key[0] == "name" and not new}
        gone = files_of(trail) - {file for *_, file in self.names().values()} - removed
        if gone - made:
            return None
        for key, old, new in reversed([each for each in trail if not files_of([each]) & gone]):
            if facts.get(key) not in (old, new):
                return None
            facts[key] = old
        for file in made - gone - {file for *_, file in self.names(facts).values()}:
            if self.about(file, facts) != self.arrived[by, file]:
                return None
        while lost := {name[0] for name in self.names(facts).values()} - {0, *self.names(facts)}:
            if not lost <= self.names().keys():
                raise Undecided
            facts |= {key: self.facts[key] for key in facts if key[1] in lost}
        if not is_a_tree(self.names(facts)):
            return None
        return facts

    def is_decided(self, by):
        """Not if one of its files has come or gone more than once, and others had a hand in it.

        The other tests here cover such files, and so do those of the plan.
        """
        own = files_of(self.trails[by])
        others = files_of(t for other in self.trails if other != by for t in self.trails[other])
        every = [each for trail in self.trails.values() for each in trail if each[0][0] == "name"]
        arrivals = Counter(new[2] for _, old, new in every if not old)
        return all(arrivals[file] <= 1 for file in own & others)


class Undecided(Exception):
    """A folder would have to return, and the model does not know where it last lay."""


def is_a_tree(names):
    for name in names:
        for _ in range(len(names) + 1):
            name = names[name][0] if name in names else name
        if name != 0:
            return False
    return True


def files_of(trail):
    return {(new or old)[2] if key[0] == "name" else key[1] for key, old, new in trail} - {0}


@pytest.mark.parametrize("seed", range(SEED, SEED + int(12 * SCALE)))
def test_undoing_random_commands_in_random_order_matches_a_model(tree, seed):
    rng = random.Random(seed)
    model, outcomes, undone = Model(tree, rng), Counter(), set()
    for _ in range(50):
        together = [activities.begin("tester", "pytest") for _ in range(rng.choice([1, 1, 2, 3]))]
        for _ in range(rng.randrange(1, 4) * len(together)):
            with activity(tree, rng.choice(together)) as by:
                model.step(by)
        by = rng.choice(list(model.trails)[-6:])
        try:
            facts = model.without(by)
        except Undecided:
            continue
        if by in undone or not model.is_decided(by):
            continue
        found = plan(tree, by).conflicts
        assert bool(found) == (facts is None), (found, model.trails[by])
        outcomes[bool(found)] += 1
        if facts is not None:
            own = undo(tree, by)
            undone.add(by)
            for key, value in sorted(facts.items(), key=lambda each: each[0][0] == "name"):
                if model.facts.get(key) != value:
                    model.set(own, key, value)
        assert picture(tree) == model.picture()
    assert outcomes[False] >= 8
    assert tree.check() == []


def scramble(tree, rng):
    """One change among a few names, which are used again and again for other files."""
    now = picture(tree)
    path = rng.choice(list(now))
    folders = [each for each, (mode, *_) in now.items() if stat.S_ISDIR(mode)]
    new = rng.choice(folders).rstrip(b"/") + b"/" + rng.choice([b"a", b"b", b"c", b"a~"])
    is_file = stat.S_ISREG(now[path][0])
    data = b"".join(b"%d\n-\n" % rng.choice([0, 0, 0, rng.randrange(99)]) for _ in range(4))
    data += rng.choice([b"", b"", b"\0"])
    match rng.choice(2 * ["write", "move"] + ["save", "mkdir", "symlink", "link", "rm", "chmod"]):
        case "write" if new not in now or stat.S_ISREG(now[new][0]):
            tree.write(new, data)
        case "save" if is_file:
            save(tree, path, data)
        case "mkdir" if new not in now:
            tree.mkdir(new)
        case "symlink" if new not in now:
            tree.make(new, LINK | 0o777, target=b"%d" % rng.randrange(3))
        case "link" if is_file and new not in now:
            tree.link(path, new)
        case "move" if path != b"/" and not (new + b"/").startswith(path + b"/"):
            if new not in now or (new not in folders and path not in folders):
                tree.move(path, new)
        case "rm" if path != b"/":
            for each in sorted(now, reverse=True):
                if (each + b"/").startswith(path + b"/"):
                    tree.remove(each)
        case "chmod":
            chmod(tree, path, rng.choice([0o700, 0o755]))


def scrambled(tree, rng, most=8):
    """An activity that has changed something."""
    head = tree.rows.head()
    with activity(tree) as by:
        while tree.rows.head() == head:
            for _ in range(rng.randrange(1, most)):
                scramble(tree, rng)
    return by


@pytest.mark.parametrize("seed", range(SEED, SEED + int(12 * SCALE)))
def test_undoing_again_and_again_walks_back_exactly_though_each_is_cut_short(tree, seed):
    rng = random.Random(seed)
    done = [(picture(tree), scrambled(tree, rng)) for _ in range(15)]
    for before, by in reversed(done):
        undo(tree, by, upto=rng.randrange(6))
        undo(tree, by)
        assert picture(tree) == before
    assert tree.check() == []


@pytest.mark.parametrize("seed", range(SEED, SEED + int(12 * SCALE)))
def test_any_undo_can_be_undone_whatever_its_conflicts(tree, seed):
    rng = random.Random(seed)
    done = []
    for _ in range(20):
        done.append(scrambled(tree, rng))
        with activity(tree, rng.choice(done[-3:])):  # An earlier one goes on.
            scramble(tree, rng)
        before, head = picture(tree), tree.rows.head()
        own = undo(tree, rng.choice(done[-5:]), markers=True)
        if tree.rows.head() > head and rng.random() < 0.7:
            undo(tree, own)
            assert picture(tree) == before
    assert tree.check() == []


@pytest.mark.parametrize("seed", range(SEED, SEED + int(12 * SCALE)))
def test_an_undo_of_interleaved_work_ends_alike_if_it_is_cut_short(tree, seed):
    rng = random.Random(seed)
    model, compared = Model(tree, rng), 0
    for _ in range(20):
        by, other = (activities.begin("tester", "pytest") for _ in range(2))
        for who in by, *rng.choices([by, by, other], k=8), other:
            with activity(tree, who):
                model.step(who)
        if by not in model.trails or plan(tree, by).conflicts or plan(tree, by).is_empty:
            continue
        whole = undo(tree, by)
        wanted = picture(tree)
        undo(tree, whole)
        parts = [undo(tree, by, upto=rng.randrange(1, 5)) for _ in range(2)] + [undo(tree, by)]
        assert picture(tree) == wanted and plan(tree, by).is_empty
        for part in reversed(parts):
            if stretches(tree.rows, part.id):
                undo(tree, part)
        assert picture(tree) == model.picture()
        compared += 1
    assert compared
