"""`status` says where a vault's work goes, and up to when that place has all of it."""

import json
import os
import time
from datetime import datetime

import pytest

from bvfs.folder.layout import VaultFolder
from bvfs.model.errors import BvfsError
from bvfs_server.services.accounts import tenants
from tests.vaults import driving


def last_stored(driver):
    return datetime.fromisoformat(driver.vault.status()["last_stored"]).timestamp()


async def test_it_moves_only_when_the_store_has_the_work_and_outlives_the_mount(tmp_path):
    async with driving(tmp_path / "v") as vault:
        assert vault.vault.status().items() >= {"store": "embedded", "encrypted": False}.items()
        made = last_stored(vault)
        await vault.write(b"/f", b"data")
        await vault.settle()
        assert last_stored(vault) <= made <= (before := time.time())
        await vault.commits.sync()
        assert before <= (stored := last_stored(vault)) <= time.time()
    async with driving(tmp_path / "v") as vault:
        assert last_stored(vault) == stored


async def test_a_backup_does_not_count_for_writes_that_are_still_unsaved(tmp_path):
    async with driving(tmp_path / "v") as vault:
        await vault.write(b"/f", b"")
        before = time.time() - 0.1
        await vault.pour(await vault.open(b"/f", os.O_RDWR), 0, b"unsaved")
        written = time.time()
        await vault.mkdir(b"/d")
        await vault.remote.backup.catch_up()
        assert before <= last_stored(vault) <= written


async def test_with_no_record_it_is_the_time_of_the_last_stored_change(tmp_path):
    async with driving(tmp_path / "v") as vault:
        before = time.time() - 0.1
        await vault.mkdir(b"/d")
    file = VaultFolder(tmp_path / "v").standing
    file.write_text(json.dumps(json.loads(file.read_text()) | {"time": 0}))
    async with driving(tmp_path / "v") as vault:
        assert before <= last_stored(vault) <= time.time()


async def test_a_replica_counts_neither_unsent_nor_parked_work(pair, tenant):
    one, _ = pair
    assert one.vault.status()["store"] == one.vault.status()["server"]
    await one.write(b"/f", b"sent")
    before = time.time()
    await one.sync()
    assert before <= (stored := last_stored(one))
    await one.commits.commit()
    await one.crash()
    assert last_stored(one) == stored
    tenants.set_quota(tenant.server.pool, tenant.id, 1)
    await one.write(b"/g", b"parked")
    await one.settle()
    assert last_stored(one) <= stored <= (written := time.time())
    await one.mkdir(b"/accepted")
    with pytest.raises(BvfsError, match="parked"):
        await one.sync()
    assert last_stored(one) <= written
    tenants.set_quota(tenant.server.pool, tenant.id, None)
    await one.sync()
    assert last_stored(one) > written


def test_status_names_an_encrypted_store_and_no_secret(bucket, unmounted):
    mount = unmounted
    mount.env = {"BVFS_PASSPHRASE": "open sesame"}
    mount.bvfs("init", mount.vault, "--encrypt", "--store", bucket.url)
    mount.mount()
    state, text = mount.json("status", mount.path), mount.bvfs("status", mount.path).stdout
    assert (state["store"], state["encrypted"]) == (bucket.url, True)
    assert f"{bucket.url}, online\nEncrypted   yes\nLast stored {state['last_stored'][:19]}" in text
    key = VaultFolder(mount.vault).settings().key
    for secret in "open sesame", key, os.environ["AWS_SECRET_ACCESS_KEY"]:
        assert secret not in f"{state}{text}"
