"""`bvfs grep` against GNU grep, which reads the same files through the mount."""

import random
import shutil

import pytest
from click.testing import CliRunner

from bvfs.cli.main import bvfs
from bvfs.commands.search import tree_of
from bvfs.control.session import open_session
from bvfs.folder.layout import VaultFolder
from bvfs.search.file_tree import Scope
from bvfs.search.grep import Pattern, candidates
from tests.mounts import MIB, SCALE, SEED, run

WORDS = [
    *("alpha", "Alpha", "ALPHABET", "beta", "betta", "gamma", "foo_bar", "foo-bar", "f(x)", "a.b"),
    *("café", "CAFÉ", "straße", "ΣΟΦΟΣ", "σοφος", "東京都", "İstanbul", "d\u0131\u015f", "ab", "x"),
    *("[tag]", "a{2}", "1+1", "$5", '"quoted"', "back\\slash", "a|b", "2024", "x*y", "it's"),
]
SYNTAX = [
    *(".", ".*", "*", "+", "?", "{2}", "{0,1}", "{,2}", "{", "}", "|", "^", "$", "(", ")", "()"),
    *("[a-z]", "[^a]", "[]abc]", "[[:alpha:]]+", "[(|]", r"\w", r"\b", r"\<", r"\>", r"\s", r"\1"),
    *(r"\.", r"\(", r"\\", r"\|", r"\'", " ", "  ", "\t", "\n", "\udce9"),
]


def random_file(rng):
    lines = (
        rng.choice([" ", " ", "", "\t", "  "]).join(rng.choices(WORDS, k=rng.randint(0, 3)))
        for _ in range(rng.randint(0, 4))
    )
    text = rng.choice(["\n", "\n", "\r\n"]).join(lines) + rng.choice(["\n", ""])
    data = text.encode(rng.choice(["utf-8"] * 8 + ["cp1252", "utf-16"]), "replace")
    return data + rng.choice([b""] * 9 + [b"\0"])


def random_pattern(rng, depth=0):
    parts = []
    for _ in range(rng.randint(1, 3)):
        word, kind = rng.choice(WORDS), rng.random()
        if kind < 0.2 and depth < 2:
            inner = "|".join(random_pattern(rng, depth + 1) for _ in range(rng.randint(1, 2)))
            parts.append(f"({inner})" + rng.choice(["", "", "?", "*", "+"]))
        else:
            parts.append(rng.choice(SYNTAX) if kind < 0.55 else word[rng.randint(0, 1) :])
    return "".join(parts)


def change_something(rng, top):
    folders = [top, *sorted(path for path in top.rglob("*") if path.is_dir())]
    files = sorted(path for path in top.rglob("*") if path.is_file() and not path.is_symlink())
    new, kind = rng.choice(folders) / f"n{rng.randrange(10**6)}", rng.randrange(14)
    file, folder = rng.choice(files or [None]), rng.choice(folders)
    if kind < 5 or not file:
        new.write_bytes(random_file(rng))
    elif kind == 5:
        new.mkdir()
    elif kind == 6:
        file.write_bytes(file.read_bytes()[: rng.randrange(20)] + random_file(rng))
    elif kind == 7:
        file.rename(rng.choice([new, *files[:1]]))
    elif kind == 8:
        file.unlink()
        rng.choice([file.mkdir, lambda: None])()
    elif kind == 9:
        rng.choice([new.hardlink_to, new.symlink_to])(file)
    elif kind == 10:
        shutil.copy(file, new)
    elif not new.is_relative_to(folder):
        shutil.rmtree(folder) if kind == 11 else folder.rename(new)


def ours(*args):
    done = CliRunner().invoke(bvfs, ["grep", *args], catch_exceptions=False)
    return done.exit_code, sorted(done.stdout_bytes.split(b"\n"))


def gnu(*args):
    done = run("grep", "-rnI", *([] if "-F" in args else ["-E"]), *args, check=False, text=False)
    return done.returncode, sorted(done.stdout.split(b"\n"))


@pytest.mark.parametrize("locale", ["C.UTF-8", "C"])
def test_it_prints_what_gnu_grep_prints_right_after_any_change(mount, monkeypatch, locale):
    print("seed", SEED)
    monkeypatch.setenv("LC_ALL", locale)
    rng, top, earlier, matches = random.Random(f"{SEED}{locale}"), mount.path, [], 0
    for step in range(int(5 * SCALE)):
        for _ in range(60 if step == 0 else 15):
            change_something(rng, top)
        if step % 2:
            mount.bvfs("index", top)
        for _ in range(25):
            flags = [flag for flag in ("-i", "-F", "-l") if rng.random() < 0.25]
            args = (*flags, "-e", random_pattern(rng), str(top))
            expected = gnu(*args)
            assert ours(*args) == expected, args
            if expected[0] == 0:
                matches += 1
                earlier.append((f"s{step}", args, expected))
        mount.bvfs("snapshot", "create", f"s{step}", top)
        for snapshot, args, expected in rng.sample(earlier, min(len(earlier), 5)):
            assert ours("--at", snapshot, *args) == expected, (snapshot, args)
    assert matches > 20


def test_files_too_large_to_index_are_scanned(mount):
    (mount.path / "large").write_bytes(b"some hay\n" * 2 * MIB + b"a needle\n")
    (mount.path / "medium").write_bytes(b"a needle\n" + b"some hay\n" * MIB)
    with (mount.path / "sparse").open("wb") as sparse:
        sparse.truncate(1 << 40)
    assert mount.json("index", mount.path)["skipped"] == [
        {"path": "large", "reason": "larger than 16.0 MiB"},
        {"path": "sparse", "reason": "binary"},
    ]
    for flags in [], ["-l"]:
        assert ours(*flags, "needle", str(mount.path)) == gnu(*flags, "needle", mount.path)
    assert len(ours("needle", str(mount.path))[1]) == 3


def test_the_index_spares_the_files_that_cannot_match(mount):
    for name, text in {"a": "red apple", "b": "green pear", "c": "red pear", "d": "\0red"}.items():
        (mount.path / name).write_text(text)
    mount.bvfs("index", mount.path)
    (mount.path / "new").write_text("anything")
    (mount.path / "b").rename(mount.path / "moved")
    with open_session(VaultFolder(mount.vault)) as session:
        tree, seq = tree_of(session, download=True), session.settle()
        for pattern, names in {
            b"APPLE": b"a new",
            b"red.*pear": b"c new",
            b"(apple|green) ?": b"a moved new",
            b"d p": b"c new",
            b"[a-z]+": b"a c moved new",
        }.items():
            files = candidates(tree, session.folder.index, Pattern(pattern), Scope(), seq)
            assert [file.path[1:] for file in files] == names.split(), pattern
