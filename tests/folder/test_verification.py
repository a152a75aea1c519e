"""A catalog that is damaged, or has lost commits, is never a reason to erase."""

import os
import shlex
import shutil
import sqlite3
from contextlib import closing, contextmanager

import apsw
import pytest
import trio

from bvfs.catalog.sqlite import connection
from bvfs.catalog.sqlite.connection import CatalogDamaged
from bvfs.folder import verification
from bvfs.folder.layout import VaultFolder
from bvfs.folder.lost_work import WorkLost
from bvfs.model.errors import BvfsError
from tests.damage import HARMS, flip, has_checksums
from tests.mounts import KIB, bvfs_here, noise, run
from tests.vaults import driving

DATA = noise(1, 100 * KIB)


@pytest.fixture
async def path(tmp_path):
    """A closed vault, in which /f has two versions."""
    async with driving(tmp_path / "v") as vault:
        await vault.write(b"/f", b"first")
        await vault.write(b"/f", DATA)
    return tmp_path / "v"


def strip_checksums(path):
    """Make the catalog's file as release 0.1.0 wrote it."""
    catalog, plain = path / "catalog.db", path / "plain.db"
    with closing(sqlite3.connect(catalog)) as old, closing(sqlite3.connect(plain)) as new:
        new.executescript("PRAGMA auto_vacuum = INCREMENTAL;" + "\n".join(old.iterdump()))
        for pragma in "user_version", "application_id":
            new.execute(f"PRAGMA {pragma} = {old.execute(f'PRAGMA {pragma}').fetchone()[0]}")
        new.execute("PRAGMA journal_mode = WAL")
    plain.rename(catalog)
    assert not has_checksums(path)


def flip_in(path, table, column):
    with closing(sqlite3.connect(path / "catalog.db")) as db:
        value = max((value for (value,) in db.execute(f"SELECT {column} FROM {table}")), key=len)
        [(page,)] = db.execute("SELECT rootpage FROM sqlite_schema WHERE name = ?", (table,))
    raw = (path / "catalog.db").read_bytes()
    flip(path / "catalog.db", raw.index(value, (page - 1) * 4096) + len(value) // 2)


def stored(path):
    return {file: file.read_bytes() for file in (path / "store").rglob("*") if file.is_file()}


def follow(error):
    """Run the command that an error names."""
    return bvfs_here(*shlex.split(error.split("`")[1])[1:])


@pytest.mark.parametrize("old", [False, True], ids=["checksums", "none"])
@pytest.mark.parametrize("place", ["version manifest", "chunk id", "entry name"])
def test_nothing_is_erased_after_a_flipped_bit(tmp_path, place, old):
    path = tmp_path / "v"
    bvfs_here("init", path)
    for data in b"first", DATA:
        (tmp_path / "source").write_bytes(data)
        bvfs_here("put", tmp_path / "source", "/file", "--vault", path)
    if old:
        strip_checksums(path)
    flip_in(path, *place.split())
    before = stored(path)
    for command in "gc --grace 0", "sync --checkpoint":
        done = bvfs_here(*command.split(), "--vault", path, check=False)
        assert done.returncode == 1 and "bvfs recover" in done.stderr
    assert stored(path) == before
    follow(done.stderr)
    bvfs_here("gc", "--grace", "0", "--vault", path)
    bvfs_here("check", "--data", "--vault", path)
    bvfs_here("get", "/file", tmp_path / "got", "--vault", path)
    assert (tmp_path / "got").read_bytes() == DATA


@pytest.mark.parametrize("old", [False, True], ids=["checksums", "none"])
def test_a_damaged_catalog_stays_with_the_store_that_has_its_backup(tmp_path, old):
    path = tmp_path / "v"
    bvfs_here("init", path)
    (tmp_path / "source").write_bytes(DATA)
    bvfs_here("put", tmp_path / "source", "/file", "--vault", path)
    if old:
        strip_checksums(path)
    flip_in(path, "entry", "name")
    done = bvfs_here("migrate", "--vault", path, "--to", (tmp_path / "s").as_uri(), check=False)
    follow(done.stderr)
    bvfs_here("get", "/file", tmp_path / "got", "--vault", path)
    assert (tmp_path / "got").read_bytes() == DATA


async def test_a_prune_is_refused_for_damage_that_it_would_not_read(path):
    async with driving(path) as vault:
        flip_in(path, "pack", "id")
        with pytest.raises(CatalogDamaged):
            await vault.prune(keep=1)
        assert "bvfs recover" in vault.vault.status()["last_error"]
        assert await vault.versions(b"/f") == [b"first", DATA]


@pytest.mark.parametrize("harm", [*HARMS, "empty"])
async def test_the_error_for_a_lost_catalog_names_a_command_that_works(path, harm):
    HARMS.get(harm, lambda file: os.truncate(file, 0))(path / "catalog.db")
    done = await trio.to_thread.run_sync(lambda: bvfs_here("check", "--vault", path, check=False))
    follow(done.stderr)
    async with driving(path) as vault:
        await vault.write(b"/g", b"new")
        assert await vault.versions(b"/f") == [b"first", DATA]
        assert await vault.check() == []


def test_a_sound_vault_is_not_recovered_over(tmp_path):
    bvfs_here("init", tmp_path / "v")
    done = bvfs_here("recover", "--vault", tmp_path / "v", "--take-over", check=False)
    assert "is a vault already" in done.stderr


@pytest.mark.parametrize("harm", HARMS)
async def test_a_log_that_lost_commits_is_told_of_and_their_bytes_stay(path, tmp_path, harm):
    async with driving(path) as vault:
        await vault.write(b"/late", late := noise(2, KIB))
        await vault.settle()
        crashed = vault.crash_copy(tmp_path / "crashed")
    HARMS[harm](crashed / "catalog.db-wal")
    for _ in "at once", "and at the next start":
        async with driving(crashed) as vault:
            assert "has lost work" in vault.vault.status()["last_error"]
            with pytest.raises(WorkLost):
                await vault.collect()
            await vault.write(b"/g", b"new")
    assert any(late in file.read_bytes() for file in crashed.glob("lost/*/outbox-*"))
    shutil.rmtree(crashed / "lost")
    async with driving(crashed) as vault:
        await vault.collect()
        assert vault.vault.status()["last_error"] is None
        assert await vault.check() == []


async def test_a_log_that_rots_under_a_mount_replaces_no_backup(path):
    before = stored(path)
    with pytest.raises(BvfsError, match="its log has changed"):
        async with driving(path) as vault:
            await vault.mkdir(b"/d")
            await vault.settle()
            flip(path / "catalog.db-wal", 1000)
            await vault.collect()
    assert stored(path) == before
    async with driving(path) as vault:
        assert "has lost work" in vault.vault.status()["last_error"]


@pytest.fixture
def small_disk(root, tmp_path):
    (disk := tmp_path / "disk").mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=64m", "tmpfs", disk)
    yield disk
    run("umount", "-l", disk)


async def test_checksums_wait_for_room_and_gc_does_not(small_disk):
    async with driving(path := small_disk / "v") as vault:
        await vault.write(b"/f", b"first")
        await vault.write(b"/f", DATA)
    strip_checksums(path)
    (small_disk / "filler").write_bytes(bytes(shutil.disk_usage(path).free - 200 * KIB))
    async with driving(path) as vault:
        await vault.prune(keep=1)
        assert (await vault.collect()).deleted_packs
    assert not has_checksums(path)
    (small_disk / "filler").unlink()
    async with driving(path) as vault:
        assert await vault.read(b"/f") == DATA
    assert has_checksums(path)


async def test_a_crash_at_any_write_while_checksums_are_added_loses_nothing(path, tmp_path):
    strip_checksums(path)
    images = []

    class File(apsw.VFSFile):
        def xWrite(self, data, offset):
            super().xWrite(data, offset)
            images.append({file.name: file.read_bytes() for file in path.glob("catalog.db*")})

    class Vfs(apsw.VFS):
        def xOpen(self, name, flags):
            return File(base, name, flags)

    base = apsw.vfs_names()[0]
    with as_default(Vfs("crashing", base, makedefault=True), base):
        connection.rewrite_catalog(path / "catalog.db")
    assert len(images) > 50
    for image in images[:: len(images) // 20]:
        connection.remove_catalog(path / "catalog.db")
        (path / "witness").unlink(missing_ok=True)
        for name, data in image.items():
            (path / name).write_bytes(data)
        verification.open_catalog(VaultFolder(path)).close()
        assert has_checksums(path)
        verification.verify(VaultFolder(path), thorough=True)
    async with driving(path) as vault:
        assert await vault.versions(b"/f") == [b"first", DATA]


@contextmanager
def as_default(vfs, base):
    try:
        yield
    finally:
        vfs.unregister()
        apsw.set_default_vfs(base)
