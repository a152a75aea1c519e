"""A replica whose catalog is damaged, or has lost commits."""

import shutil

import pytest

from bvfs.catalog.sqlite.connection import CatalogDamaged
from bvfs.folder.verification import open_catalog
from tests.damage import flip
from tests.mounts import bvfs_here
from tests.replicas import converge


async def test_a_damaged_replica_gets_the_servers_rows_again(pair):
    one, _ = pair
    await one.write(b"/sent", b"sent")
    await one.sync()
    await one.write(b"/unsent", b"only here")
    await one.commits.settle(open_files=True)
    await one.kill()
    flip(one.folder.catalog, 1000)
    with pytest.raises(CatalogDamaged, match="bvfs recover"):
        open_catalog(one.folder)
    bvfs_here("recover", "--vault", one.folder.path, "--take-over")
    await one.start()
    await one.write(b"/later", b"later")
    assert await converge(*pair) == {b"sent": b"sent", b"later": b"later"}
    kept = one.folder.path.glob("replaced/*/outbox-*")
    assert any(b"only here" in file.read_bytes() for file in kept)


async def test_a_replica_that_lost_its_log_says_so_and_syncs_on(pair, tmp_path):
    one, _ = pair
    await one.write(b"/sent", b"sent")
    await one.sync()
    crashed = one.crash_copy(tmp_path / "crashed")
    await one.kill()
    shutil.rmtree(one.folder.path)
    crashed.rename(one.folder.path)
    (one.folder.path / "catalog.db-wal").unlink()
    await one.start()
    assert "has lost work" in one.vault.status()["last_error"]
    await one.write(b"/later", b"later")
    assert await converge(*pair) == {b"sent": b"sent", b"later": b"later"}
