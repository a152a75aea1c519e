"""Real SQLite and real git for a `Device`, which has no mount: they work on a copy of its tree."""

import os
import shutil
import sqlite3
import tempfile
from contextlib import asynccontextmanager, closing
from pathlib import Path

from tests.repositories import git


def on_disk(folder):
    found = sorted(folder.rglob("*"))
    return {bytes(p.relative_to(folder)): None if p.is_dir() else p.read_bytes() for p in found}


@asynccontextmanager
async def copy_of(device):
    """The same path each time, since git records those of its work trees."""
    folder = device.folder.path.with_name("copy of a tree")
    folder.mkdir()
    try:
        for path, data in (await device.tree()).items():
            local = folder / os.fsdecode(path)
            local.mkdir() if data is None else local.write_bytes(data)
        yield folder
    finally:
        shutil.rmtree(folder)


async def take_over(device, folder, before):
    """Change the device as `folder` has changed. Git's files are written under a lock."""
    after, handles = on_disk(folder), []
    for path in sorted(before, reverse=True):
        if path in after and (after[path] is None) != (before[path] is None):
            await remove(device, path)
    for path in sorted(after, key=lambda path: (b"objects" not in path, b"refs/" not in path)):
        data = after[path]
        if path not in before or before[path] != data:
            await make_folders(device, path if data is None else os.path.dirname(path))
            if data is not None and b".git/" in path:
                await device.write(b"/%s.lock" % path, data)
                await device.move(b"/%s.lock" % path, b"/" + path)
            elif data is not None:
                handles.append(handle := await device.open(b"/" + path))
                await device.files.truncate(handle.node, 0, device.by)
                await device.pour(handle, 0, data)
    for path in sorted(before.keys() - after.keys(), reverse=True):
        await remove(device, path)
    await device.settle(open_files=True)
    for handle in handles:
        await device.files.release(handle)


async def make_folders(device, path):
    if path and not device.node(b"/" + path):
        await make_folders(device, os.path.dirname(path))
        await device.mkdir(b"/" + path)


async def remove(device, path):
    if node := device.node(b"/" + path):
        for name, _ in device.rows.listing(node.id):
            await remove(device, path + b"/" + name)
        await device.remove(b"/" + path)


@asynccontextmanager
async def working(device):
    async with copy_of(device) as folder:
        before = on_disk(folder)
        yield folder
        await take_over(device, folder, before)


ENDS = "rollback", "checkpointed", "in the wal", "hot journal"


async def insert(device, row, end="rollback", name="app.db"):
    """Commit a row. The program then closes the database, or dies and leaves a log."""
    async with working(device) as folder:
        with closing(sqlite3.connect(folder / name, isolation_level=None)) as db:
            mode = "wal" if end in ("checkpointed", "in the wal") else "delete"
            db.execute(f"pragma journal_mode = {mode}")
            db.execute("create table if not exists note (id text primary key, body)")
            db.execute("insert into note values (?, randomblob(3000))", (row,))
            if end == "hot journal":
                db.executescript("pragma cache_size = 1; begin; delete from note")
                rows = ((f"uncommitted {number}",) for number in range(30))
                db.executemany("insert into note values (?, randomblob(3000))", rows)
            logs = [folder / (name + ending) for ending in ("", "-wal", "-journal")]
            left = {path: path.read_bytes() for path in logs if path.exists()}
        for path, data in left.items() if end in ("in the wal", "hot journal") else ():
            path.write_bytes(data)


def databases_in(folder):
    """The rows of each, by its name without the time. Each must be sound, and own every log."""
    found = {}
    with tempfile.TemporaryDirectory() as scratch:
        for path in folder.glob("*.db*"):
            shutil.copyfile(path, Path(scratch, path.name))
            stem = path.name.partition(".db")[0]
            assert path.name.endswith("-shm") or (folder / f"{stem}.db").exists(), path.name
        for path in sorted(Path(scratch).glob("*.db")):
            with closing(sqlite3.connect(path)) as db:
                assert db.execute("pragma integrity_check").fetchall() == [("ok",)], path.name
                has_table = db.execute("select 1 from sqlite_schema").fetchall()
                rows = db.execute("select id from note") if has_table else ()
                name = path.name.partition(" 20")[0]
                found[path.name if name in found else name] = {row for (row,) in rows}
    return found


async def databases(device):
    async with copy_of(device) as folder:
        return databases_in(folder)


def require_sound(repository):
    """Returns the subjects of all commits that refs lead to."""
    names = [path.name for path in (repository / ".git").rglob("*")]
    assert not [name for name in names if "(conflict" in name or name.endswith(".lock")]
    said = git(repository, "fsck", "--full", "--no-dangling", "--no-progress")
    assert not said, said
    git(repository, "status")
    with tempfile.TemporaryDirectory() as scratch:
        git(scratch, "clone", "-q", "--mirror", "--no-local", repository)
    return set(git(repository, "log", "--all", "--format=%s").splitlines())
