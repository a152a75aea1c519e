"""When a version is made, and when none is."""

import os
import sqlite3
from contextlib import closing

import pytest
import trio

from bvfs.content.manifest import parse
from bvfs.model.operations import SetAttrs
from bvfs.model.units import DAY
from bvfs.namespace.conflicts import grouping
from bvfs.vault.write import commit_loop
from tests.catalogs import TESTER
from tests.groups import databases_in
from tests.mounts import KIB, MIB, noise
from tests.vaults import driving

SIZES = pytest.mark.parametrize("size", [10, 300 * KIB, 20 * MIB])


@SIZES
async def test_every_save_is_a_version_however_fast_they_come(vault, size):
    saves = [noise(number, size) for number in range(3)]
    for data in saves:
        await vault.write(b"/file", data)
    assert await vault.versions(b"/file") == saves


@SIZES
async def test_unchanged_bytes_make_no_version_but_move_the_time(vault, size):
    data = noise(0, size)
    await vault.write(b"/file", data[:5])
    await vault.append(b"/file", data[5:])
    await vault.settle()
    for rewrite in (vault.write(b"/file", data), vault.overwrite(b"/file", 3, data[3:8])):
        before = vault.node(b"/file").mtime
        await rewrite
        assert await vault.versions(b"/file") == [data[:5], data]
        assert vault.node(b"/file").mtime > before


async def test_appends_in_quick_succession_share_a_version(vault):
    for _ in range(100):
        await vault.append(b"/log", b"line\n")
    await vault.write(b"/log", b"new")
    assert await vault.versions(b"/log") == [b"line\n" * 100, b"new"]


async def test_a_later_change_comes_after_an_earlier_append(vault):
    await vault.append(b"/log", b"line\n")
    await vault.mkdir(b"/later")
    assert vault.node(b"/log", vault.rows.head() - 1).size == 5


async def test_a_seal_that_hangs_is_not_waited_for_long(vault, monkeypatch):
    monkeypatch.setattr("bvfs.vault.write.saves._OUTWAIT_SECONDS", 0.01)
    spools, answered = vault.parts.spools, trio.Event()
    seal = spools.seal_inside

    async def slow_seal(spool):
        await answered.wait()
        await seal(spool)

    monkeypatch.setattr(spools, "seal_inside", slow_seal)
    await vault.write(b"/file", data := noise(0, MIB))
    await vault.parts.saves.outwait()
    assert not vault.node(b"/file").size
    answered.set()
    assert await vault.versions(b"/file") == [data]
    assert not vault.parts.saves.closing


async def test_many_saved_appends_leave_few_runs_and_few_bytes(vault):
    for number in range(500):
        await vault.append(b"/log", noise(number, 20))
        await vault.parts.saves.turn()
    assert len(parse(vault.rows.content(vault.node(b"/log")).manifest).runs) <= 10
    assert await vault.stored_bytes() < 200 * KIB
    assert await vault.read(b"/log") == b"".join(noise(number, 20) for number in range(500))


async def test_a_small_edit_stores_about_its_own_size(vault):
    await vault.write(b"/file", noise(0, 10 * MIB))
    before = await vault.stored_bytes()
    await vault.overwrite(b"/file", 5 * MIB, noise(1, 4 * KIB))
    assert await vault.stored_bytes() - before < 5 * KIB


async def test_fsync_makes_no_version(vault):
    handle = await vault.open(b"/database")
    for number in range(20):
        await vault.files.write(handle, 0, b"%02d" % number)
        await vault.files.fsync(handle.node)
    await vault.files.release(handle)
    assert await vault.versions(b"/database") == [b"19"]


async def test_a_file_is_sealed_before_it_is_renamed_or_unlinked(vault):
    handle = await vault.open(b"/old")
    await vault.files.write(handle, 0, b"one")
    await vault.move(b"/old", b"/new")
    assert vault.node(b"/old", vault.rows.head() - 1).size == 3
    await vault.files.write(handle, 3, b"two")
    await vault.remove(b"/new")
    assert vault.node(b"/new", vault.rows.head() - 1).size == 6


async def test_a_sqlite_journal_is_saved_only_if_it_stays(vault):
    journal = bytes.fromhex("d9d505f920a163d7").ljust(KIB, b"x")
    await vault.write(b"/db-journal", journal)
    await vault.remove(b"/db-journal")
    assert await vault.stored_bytes() == 0
    await vault.write(b"/db-journal", journal)
    assert await vault.versions(b"/db-journal") == [journal]


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    """A database before a transaction, the WAL that has it, and the database after a checkpoint."""
    path = tmp_path_factory.mktemp("session") / "app.db"
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        db.executescript("create table note (id, body); pragma journal_mode = wal")
        before = path.read_bytes()
        db.execute("insert into note values ('row', randomblob(50000))")
        wal = path.with_name("app.db-wal").read_bytes()
    return before, wal, path.read_bytes()


WAL_KEPT_IF = "idle", "saved before", "synced before", "no checkpoint", "killed", "open", "stays"


@pytest.mark.parametrize("case", ["closed at once", *WAL_KEPT_IF])
async def test_a_wal_makes_no_version_only_if_its_database_repeats_it(
    session, tmp_path, monkeypatch, case
):
    before, log, after = session
    monkeypatch.setattr(commit_loop, "TICK_SECONDS", 3600)
    monkeypatch.setattr("bvfs.vault.write.saves._AT_ONCE", 0 if case == "idle" else DAY)
    async with driving(tmp_path / "vault") as vault:
        await vault.write(b"/app.db", before)
        database, wal = [await vault.open(path) for path in (b"/app.db", b"/app.db-wal")]
        await vault.pour(wal, 0, log[:32])
        if case == "saved before":
            await vault.settle(open_files=True)
        elif case == "synced before":
            await vault.files.fsync(wal.node)
        await vault.pour(wal, 32, log[32:])
        if case != "no checkpoint":
            await vault.pour(database, 0, after[:5000] if case == "killed" else after)
        for handle in {"killed": [wal, database], "open": []}.get(case, [wal]):
            await vault.files.release(handle)
        await (vault.mkdir(b"/next") if case == "stays" else vault.remove(b"/app.db-wal"))
        for handle in {"killed": [], "open": [wal, database]}.get(case, [database]):
            await vault.files.release(handle)
        await vault.settle()

        def held(node, seq):
            return b"".join(
                vault.parts.reader.stream(vault.rows.content(vault.rows.node(node, seq)))
            )

        last = max(seq for seq in range(vault.rows.head() + 1) if vault.node(b"/app.db-wal", seq))
        assert held(wal.node, last) == (log if case in WAL_KEPT_IF else b"")
        (then := tmp_path / "then").mkdir()
        for name, handle in ("app.db", database), ("app.db-wal", wal):
            (then / name).write_bytes(held(handle.node, last))
        assert list(databases_in(then)["app.db"]) == ["row"]
        assert await vault.check() == []


@pytest.mark.parametrize("end", ["closed", "killed", "killed, WAL first", "crashed"])
async def test_a_wal_that_began_again_is_saved_with_its_database(session, vault, tmp_path, end):
    """It lacks what the last checkpoint moved, and so would damage the database's last version."""
    before, log, after = session
    await vault.write(b"/app.db", before)
    database, wal = [await vault.open(path) for path in (b"/app.db", b"/app.db-wal")]
    await vault.pour(wal, 0, log)
    await vault.settle(open_files=True)
    start, again = vault.rows.head(), log[:32] + noise(0, 5000)
    for handle, data in (database, after[:5000]), (wal, again), (database, after):
        await vault.pour(handle, 0, data)

    async def saved(vault):
        await vault.settle()
        changes = vault.rows.changes(start, 9)
        assert [each.node for each in changes[:2]] == [database.node, wal.node]
        assert grouping.moment_end(vault.rows, start + 1) == start + 2

    if end == "crashed":
        for handle in database, wal:
            await vault.files.fsync(handle.node)
        async with driving(vault.crash_copy(tmp_path / "copy")) as copy:
            return await saved(copy)
    first, second = (database, wal) if end == "killed" else (wal, database)
    await vault.files.release(first)
    await (vault.remove(b"/app.db-wal") if end == "closed" else vault.mkdir(b"/next"))
    await vault.files.release(second)
    await saved(vault)


async def test_the_empty_file_of_mkstemp_is_superseded_by_its_save(vault):
    for path, flags in (b"/mkstemp", os.O_EXCL), (b"/emptied", os.O_TRUNC):
        await vault.write(path, b"", flags=os.O_WRONLY | flags)
        await vault.write(path, b"text")
        versions = vault.rows.versions(vault.node(path).id)
        assert [version.supersedes for version in versions] == [False, path == b"/mkstemp"]


async def test_open_files_are_sealed_by_the_clock_and_the_next_seal_supersedes(vault, monkeypatch):
    monkeypatch.setattr(commit_loop, "SEAL_OPEN_FILES_AFTER", 0)
    monkeypatch.setattr(commit_loop, "TICK_SECONDS", 0.01)
    handle = await vault.open(b"/database")
    for number in 1, 2:
        await vault.files.write(handle, 0, b"%d" % number)
        while vault.node(b"/database").version < number:
            await trio.sleep(0.01)
    await vault.files.release(handle)
    await vault.write(b"/database", b"3")
    versions = vault.rows.versions(handle.node)
    assert [version.supersedes for version in versions] == [False, True, False]


async def test_open_files_are_sealed_at_one_instant(vault):
    log, database = await vault.open(b"/log"), await vault.open(b"/database")

    async def work():
        for number in range(10**6):
            for handle in log, database:
                await vault.files.write(handle, 0, number.to_bytes(4) * 100 * KIB)
                await trio.lowlevel.checkpoint()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(work)
        for _ in range(20):
            await trio.sleep(0.002)
            await vault.settle(open_files=True)
            contents = (vault.rows.content(vault.node(path)) for path in (b"/log", b"/database"))
            ahead, behind = (bytes(next(vault.parts.reader.stream(c))[:4]) for c in contents)
            assert int.from_bytes(ahead) - int.from_bytes(behind) in (0, 1)
        nursery.cancel_scope.cancel()


async def test_a_time_set_after_fsync_survives_a_crash(vault, tmp_path):
    handle = await vault.open(b"/file")
    await vault.files.write(handle, 0, b"data")
    await vault.files.fsync(handle.node)
    await vault.names.set_attrs(SetAttrs(1, handle.node, mtime=42), TESTER)
    await vault.commits.commit()
    async with driving(vault.crash_copy(tmp_path / "crashed")) as after:
        assert await after.versions(b"/file") == [b"data"]
        assert after.node(b"/file").mtime == 42
