"""Work grows with the vault and no faster. It is counted in SQLite's steps, never in time."""

import random
import stat
import tracemalloc
from contextlib import closing, contextmanager
from itertools import pairwise

import apsw
import pytest
import trio
from pathspec import GitIgnoreSpec

from bvfs.catalog import replication, scans, spill
from bvfs.catalog.sqlite import connection as catalog_file
from bvfs.catalog.sqlite.schema import MIGRATIONS
from bvfs.catalog.tables import chunks, spools
from bvfs.model.ids import ROOT, new_id
from bvfs.model.operations import Make, Rename, Save, TakeSnapshot, Unlink
from bvfs.namespace import paths, scratch
from bvfs.namespace.history import trash, version_log
from bvfs.namespace.history.chains import Chains
from bvfs.namespace.history.diff import Comparison, Side
from bvfs.namespace.plans import pruning
from bvfs.namespace.plans.pruning import Policy, planning
from bvfs.replica.pull.rebase import Appearance
from bvfs.vault.write import commit_loop, files, intake
from bvfs.vault.write.spools import Spools
from tests.catalogs import Tree

FILE, FOLDER = stat.S_IFREG | 0o644, stat.S_IFDIR | 0o755
SMALL, GROWTH = 40, 4
BLOB = bytes(100_000)


def make(tree, parent, name, mode=FILE):
    content = tree.store(new_id()) if mode == FILE else None
    return Make(tree.now(), new_id(), parent, name, mode, 0, 0, content=content)


def entries(tree, size):
    for number in range(size):
        yield make(tree, ROOT, b"%d" % number)


def versions_and_snapshots(tree, size):
    yield (file := make(tree, ROOT, b"f"))
    for base in range(1, size):
        yield Save(tree.now(), file.node, base, tree.store(new_id()), None)
        if base % 2:
            yield TakeSnapshot(tree.now(), f"s{base}")


def saves_by_rename(tree, size):
    yield (old := make(tree, ROOT, b"f"))
    for number in range(size):
        yield (new := make(tree, ROOT, b"%d" % number))
        yield Rename(tree.now(), new.node, ROOT, new.name, ROOT, b"f", old.node)
        old = new


def deep_folders(tree, size):
    parent = ROOT
    for _ in range(size):
        yield (folder := make(tree, parent, b"d", FOLDER))
        yield make(tree, parent := folder.node, b"f")


def builds_and_cleans(tree, size):
    for number in range(size):
        yield (folder := make(tree, ROOT, b"build", FOLDER))
        yield (file := make(tree, folder.node, b"%d" % number))
        yield Unlink(tree.now(), file.node, folder.node, file.name)
        yield Unlink(tree.now(), folder.node, ROOT, b"build")


def renames(tree, size):
    for mode, start in (FILE, 0), (FOLDER, size + 1):
        yield (made := make(tree, ROOT, b"%d" % start, mode))
        for number in range(start, start + size):
            yield Rename(tree.now(), made.node, ROOT, b"%d" % number, ROOT, b"%d" % (number + 1))
        yield Unlink(tree.now(), made.node, ROOT, b"%d" % (start + size))


def diff(tree):
    sides = (Side(tree.rows.node(ROOT, seq), seq) for seq in (1, tree.rows.head()))
    Comparison(tree.rows, *sides).differences(scratch.Scratch(tree.rows).skip_below(b"/"))


def copy(tree):
    for batch in list(replication.changed_rows(tree.rows, 0, tree.rows.head())):
        replication.apply_batch(tree.rows.database, batch)


def prune(tree, path=b"/"):
    with planning(tree.rows, path, Policy(keep=1)) as plan:
        tree.apply(list(plan.operations(tree.now())))


SHAPES = entries, versions_and_snapshots, saves_by_rename, deep_folders, builds_and_cleans, renames
JOBS = {
    "listing": lambda tree: list(paths.walk(tree.rows, tree.rows.node(ROOT))),
    "log": lambda tree: version_log.of_path(tree.rows, b"/f"),
    "trash": lambda tree: list(trash.below(tree.rows, b"/")),
    "diff": diff,
    "check": Tree.check,
    "copy": copy,
    "prune one path": lambda tree: prune(tree, b"/0"),
    "prune": prune,
}


def steps_of_jobs(folder, shape, size):
    folder.mkdir()
    steps = dict.fromkeys(JOBS, 0)

    def count():
        steps[name] += 1
        return False

    with closing(Tree(folder)) as tree:
        tree.apply(shape(tree, size))
        tree.rows.database.set_progress_handler(count, 20)
        for name, job in JOBS.items():  # noqa: B007
            job(tree)
        tree.rows.database.set_progress_handler(None)
    return steps


@pytest.mark.parametrize("shape", SHAPES)
def test_each_job_takes_steps_in_proportion_to_the_vault(tmp_path, shape):
    small = steps_of_jobs(tmp_path / "small", shape, SMALL)
    large = steps_of_jobs(tmp_path / "large", shape, SMALL * GROWTH)
    assert large["check"] > small["check"] > 0
    ratios = {job: round(large[job] / max(small[job], 5), 1) for job in JOBS}
    assert {job: ratio for job, ratio in ratios.items() if ratio > 1.3 * GROWTH} == {}


def test_a_folder_that_was_remade_often_gives_each_name_its_chain(tree):
    chance = random.Random(0)
    for _ in range(20):
        if tree.node(b"/old") and chance.random() < 0.3:
            tree.move(b"/old", b"/build")
        else:
            tree.mkdir(b"/build")
        for name in chance.sample([b"a", b"a\1", b"ab", b"b"], 2):
            tree.write(b"/build/" + name, new_id())
        if tree.node(b"/old"):
            for name, _ in tree.rows.listing(tree.node(b"/build").id):
                tree.remove(b"/build/" + name)
            tree.remove(b"/build")
        else:
            tree.move(b"/build", b"/old")
    tree.mkdir(b"/build")
    found = {log.path: log.chain() for log in pruning.logs_below(tree.rows, b"/build")}
    assert len(found) == 5 and found == {path: Chains(tree.rows).of(path) for path in found}


def test_pruning_reads_a_large_folder_a_page_at_a_time(tree, monkeypatch):
    tree.apply(entries(tree, 2500))
    query, sizes = tree.rows.query, []

    def counting(*arguments):
        sizes.append(len(found := query(*arguments)))
        return found

    monkeypatch.setattr(tree.rows, "query", counting)
    assert len({log.path for log in pruning.logs_below(tree.rows, b"/")}) == 2500
    assert max(sizes) <= 1000


def test_scratch_patterns_see_each_name_of_a_deep_walk_once(monkeypatch):
    match_file, seen = GitIgnoreSpec.match_file, []
    monkeypatch.setattr(
        GitIgnoreSpec, "match_file", lambda spec, path: seen.append(path) or match_file(spec, path)
    )
    match = scratch.compile_patterns(scratch.DEFAULT_PATTERNS)
    assert not any(match(b"/" + b"d/" * depth) for depth in range(1, 1000))
    assert match(b"/" + b"d/" * 999 + b"node_modules/")
    assert sum(map(len, seen)) < 5000


@pytest.mark.parametrize("patterns", [["a/", "*.x", "*c"], ["a/b"], ["a/", "!b"], ["/b"]])
def test_scratch_is_the_same_whatever_was_asked_before_and_a_newline_is_a_letter(patterns):
    chance, match = random.Random(0), scratch.compile_patterns(patterns)
    spec = GitIgnoreSpec.from_lines(patterns)
    for _ in range(1000):
        names = chance.choices(
            ["a", "b", "c", "d.x", "e\nf", "d.x\n", "\na", "\nc"], k=chance.randint(1, 3)
        )
        path = "/" + "/".join(names) + chance.choice(["", "/"])
        assert match(path.encode()) == spec.match_file(path.replace("\n", "_")), path


def test_comparing_a_long_rebase_keeps_the_caches_bounded(tree, monkeypatch):
    tree.apply(made := list(entries(tree, 300)))
    monkeypatch.setattr(type(tree.rows).trim, "__defaults__", (20,))
    appearance = Appearance(tree.rows)
    appearance.note([(ROOT, op.name) for op in made], [op.node for op in made])
    assert len(tree.rows._nodes) <= 21
    tree.write(b"/7", b"changed")
    assert appearance.changed() == (set(), {made[7].node})
    assert len(tree.rows._nodes) <= 21 and len(tree.rows._entries) <= 21


def test_a_long_job_keeps_the_wal_short(tree, monkeypatch):
    monkeypatch.setattr(catalog_file, "_JOB_WAL_BYTES", 200_000)
    for _ in range(50):
        tree.catalog.run(lambda tx: tx.write("INSERT INTO page VALUES (?, 0, ?)", new_id(), BLOB))
        tree.catalog.commit_part()
    assert tree.catalog.path.with_name("catalog.db-wal").stat().st_size < 10 * len(BLOB)


def test_a_catalog_is_filled_with_no_second_copy(tmp_path):
    with catalog_file.filling_catalog(tmp_path / "new.db", len(MIGRATIONS)) as database:
        pages = ((b"%d" % number, BLOB) for number in range(800))  # More than the cache holds.
        database.executemany("INSERT INTO page VALUES (?, 0, ?)", pages)
        assert sum(each.stat().st_size for each in tmp_path.glob("new.db-*")) < 10 * len(BLOB)
    assert [each.name for each in tmp_path.iterdir()] == ["new.db"]
    with closing(apsw.Connection(str(tmp_path / "new.db"))) as connection:
        assert connection.pragma("journal_mode") == "wal"


def test_a_catalog_is_filled_with_chunks_in_the_order_of_their_hashes(tmp_path):
    chance, columns = random.Random(0), chunks.LOCATION_COLUMNS.split(", ")
    rows = [(chance.randbytes(32), b"%16d" % (n // 500), n, 1, 1, 0, 0, b"") for n in range(10_000)]
    with catalog_file.filling_catalog(tmp_path / "new.db", len(MIGRATIONS)) as database:
        database.execute("PRAGMA cache_size = 20")
        schema = set(database.execute("SELECT name, sql FROM sqlite_schema"))
        for batch in rows, rows[:10]:
            replication.apply_batch(database, replication.Batch("chunk", columns, batch))
        with pytest.raises(ValueError, match="NOT NULL"):
            wrong = [(b"id", b"pack", None, 1, 1, 0, 0, b"")]
            replication.apply_batch(database, replication.Batch("chunk", columns, wrong))
        misses, _ = database.execute("").connection.status(apsw.SQLITE_DBSTATUS_CACHE_MISS)
    assert misses < len(rows) / 20
    with closing(apsw.Connection(str(tmp_path / "new.db"))) as connection:
        assert list(connection.execute("SELECT * FROM chunk ORDER BY id")) == sorted(rows)
        assert set(connection.execute("SELECT name, sql FROM sqlite_schema")) == schema


def test_a_disk_set_is_a_set_whatever_waits_in_memory(monkeypatch):
    monkeypatch.setattr(spill, "_WAITING_ITEMS", 5)
    chance, model = random.Random(0), set()
    with closing(spill.DiskSet()) as items:
        for _ in range(2000):
            item, kind = b"%d" % chance.randrange(200), chance.random()
            assert (item in items) == (item in model)
            if kind < 0.6:
                items.update([item])
            elif kind < 0.7:
                assert items.add(item) == (item not in model)
            elif kind < 0.95:
                assert items.pop() == min(model, default=None)
                model.discard(min(model, default=None))
                continue
            else:
                assert items.between(b"1", b"5") == {each for each in model if b"1" <= each <= b"5"}
                assert list(items) == sorted(model)
                continue
            model.add(item)
            assert len(items._waiting) < 5


async def test_spilling_many_open_files_does_not_look_at_all_for_each(vault, monkeypatch):
    monkeypatch.setattr(files, "MEMORY_BYTES", 200 * 100)
    looked_at = []
    monkeypatch.setattr(
        files,
        "sorted",
        lambda spools, key: looked_at.append(len(spools)) or sorted(spools, key=key),
        raising=False,
    )
    for number in range(400):
        await vault.pour(await vault.open(b"/%d" % number), 0, b"%100d" % number)
    assert 0 < sum(looked_at) < 10 * 400
    assert vault.parts.ledger.space.in_memory <= 201 * 100
    assert all([await vault.read(b"/%d" % number) == b"%100d" % number for number in range(400)])


async def test_the_rows_of_many_open_files_are_committed_in_parts(vault, monkeypatch):
    monkeypatch.setattr(commit_loop, "_ROWS_A_COMMIT", 10)
    monkeypatch.setattr(commit_loop, "_QUIET", -1)
    rows, commit = [0], catalog_file.Catalog.commit

    def counting(catalog):
        rows.append(len(spools.spooled_nodes(vault.rows)))
        commit(catalog)

    monkeypatch.setattr(catalog_file.Catalog, "commit", counting)
    for number in range(50):
        await vault.pour(await vault.open(b"/%d" % number), 0, b"written")
    with trio.fail_after(50):
        while rows[-1] < 50:
            await vault.commits.next_commit()
    assert max(later - earlier for earlier, later in pairwise(rows)) <= 10


@contextmanager
def holding_less_than(size):
    """Python's own allocations in the block, which do not vary from run to run."""
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < size
    finally:
        tracemalloc.stop()


async def test_the_rows_of_many_open_files_are_read_one_at_a_time(vault):
    count, size, inner = 300, 30_000, vault.parts
    for number in range(count):
        await vault.pour(handle := await vault.open(b"/%d" % number), 0, BLOB[:size])
        await inner.spools.persist(inner.spools.by_node[handle.node])
    with holding_less_than(count * size // 2):
        assert len(list(inner.roots.uses())) >= count
    with holding_less_than(count * size * 3 // 2):  # A mount after a crash needs one copy.
        loaded = Spools(inner.ledger, None, inner.folder.spools, None)
    assert len(loaded.by_node) == count


async def test_a_pack_of_tiny_chunks_ends_before_its_index_is_large(vault, monkeypatch):
    monkeypatch.setattr(intake, "PACK_CHUNKS", 10)
    for number in range(35):
        await vault.write(b"/%d" % number, b"%d" % number)
    assert await vault.check() == []
    assert max(len(chunks.in_pack(vault.rows, pack.id)) for pack in scans.packs(vault.rows)) <= 10
