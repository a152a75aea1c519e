"""Programs that know of no checksums, as release 0.1.0 does not, may have the catalog open."""

import shutil
import subprocess
import sys
from contextlib import closing

import pytest

from bvfs.catalog.sqlite.connection import CatalogReader
from bvfs.folder import verification
from bvfs.folder.layout import VaultFolder
from tests.vaults import driving

READER = """
import sqlite3, sys
connection = sqlite3.connect(sys.argv[1], uri=True)
print(connection.execute("SELECT count(*) FROM node").fetchall(), flush=True)
sys.stdin.read()
connection.close()
"""


def reading(uri):
    command = [sys.executable, "-c", READER, uri]
    reader = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert reader.stdout.readline()
    return reader


async def test_a_reader_that_outlives_the_mount_damages_nothing(tmp_path):
    async with driving(tmp_path / "v") as vault:
        reader = reading((tmp_path / "v/catalog.db").as_uri())
        await vault.write(b"/f", b"data")
    reader.communicate(timeout=30)
    verification.verify(VaultFolder(tmp_path / "v"))


async def crashed_with_work(tmp_path):
    async with driving(tmp_path / "v") as vault:
        await vault.write(b"/f", b"data")
        await vault.settle()
        return vault.crash_copy(tmp_path / "crashed")


@pytest.mark.parametrize("mode", ["ro", "rw"])
async def test_a_reader_damages_nothing_after_a_crash(tmp_path, mode):
    crashed = await crashed_with_work(tmp_path)
    reading(f"{(crashed / 'catalog.db').as_uri()}?mode={mode}").communicate(timeout=30)
    async with driving(crashed) as vault:
        assert await vault.read(b"/f") == b"data"
        assert await vault.check() == []
    verification.verify(VaultFolder(crashed))


async def test_an_older_catalog_that_is_put_back_does_not_meet_the_log(tmp_path):
    async with driving(tmp_path / "v"):
        pass
    shutil.copy(tmp_path / "v/catalog.db", tmp_path / "older")
    async with driving(tmp_path / "v") as vault:
        await vault.write(b"/between", b"in neither the older file nor the log")
    crashed = await crashed_with_work(tmp_path)
    (crashed / "catalog.db-wal").unlink()
    shutil.copy(tmp_path / "older", crashed / "catalog.db")
    with closing(CatalogReader(crashed / "catalog.db")) as rows:
        assert (rows.head(), rows.corruption()) == (1, [])


async def test_a_copys_older_link_is_never_taken_for_the_log(tmp_path):
    """A copy of a vault in use gets the log's two names as two files, from two moments."""
    async with driving(tmp_path / "v") as vault:
        await vault.write(b"/f", b"older")
        await vault.settle()
        older = (tmp_path / "v/catalog.db-wal").read_bytes()
        await vault.write(b"/f", b"newer")
        await vault.settle()
        crashed = vault.crash_copy(tmp_path / "crashed")
    (crashed / "catalog.db-wal.link").write_bytes(older)
    CatalogReader(crashed / "catalog.db").close()
    async with driving(crashed) as vault:
        assert await vault.read(b"/f") == b"newer"
        assert await vault.check() == []
