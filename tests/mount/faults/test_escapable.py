"""On a full disk, the vault's or the store's, deleting, `purge` and `gc` still run."""

import json
import os
import shutil
from contextlib import ExitStack

import httpx
import pytest
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

from tests.backups import objects
from tests.mount.faults.disks import (
    assert_whole,
    fill_from_outside,
    free_bytes,
    small_disk,
    until_full,
    write_files,
)
from tests.mounts import KIB, MIB, Mount, bvfs_here, noise, run

SIZE = 100 * KIB


@pytest.fixture
def disk(folder):
    with small_disk(folder / "disk", 16) as path:
        yield path


@pytest.fixture
def cramped(disk, folder):
    with Mount(folder / "mnt", disk / "vault") as mount:
        yield mount


def free_all(mount):
    """With or without a mount. Returns the tally."""
    bvfs_here("trash", "purge", "--vault", mount.vault)
    return json.loads(bvfs_here("gc", "--vault", mount.vault, "--grace", "0", "--json").stdout)


def remove(folder, names):
    for name in names:
        (folder / name).unlink()


def small_files(folder):
    write_files(folder, 80, name="x" * 200)


def one_huge_file(folder):
    folder.mkdir()
    with until_full(), open(folder / "huge", "wb", buffering=0) as file:
        for number in range(1000):
            file.write(noise(number, SIZE))


@pytest.mark.parametrize(
    ("fill", "by_others", "mounted"),
    [
        (small_files, False, True),
        (small_files, True, False),
        (one_huge_file, True, True),
        (one_huge_file, False, False),
    ],
)
def test_escapable_a_full_disk_can_be_emptied(cramped, disk, fill, by_others, mounted):
    mount = cramped.mount()
    (mount.path / "kept").write_bytes(noise("kept", SIZE))
    fill(mount.path / "junk")
    if by_others:
        mount.sync()
        fill_from_outside(disk)
    if mounted:
        shutil.rmtree(mount.path / "junk")
    else:
        mount.umount()
        bvfs_here("rm", "-r", "/junk", "--vault", mount.vault)
    tally = free_all(mount)
    assert tally["slack_bytes"] == 0
    mount.remount() if mounted else mount.mount()
    assert [path.name for path in mount.path.iterdir()] == ["kept"]
    assert_whole(mount.path, ["kept"], SIZE)
    assert mount.store_bytes("packs") < 2 * SIZE
    if by_others:
        (disk / "other").unlink()
    assert write_files(mount.path / "new", SIZE, 5) == [f"file-{n}" for n in range(5)]


def test_gc_names_what_keeps_a_full_disk_full(cramped, disk):
    mount = cramped.mount()
    (mount.path / "edited").write_bytes(noise(1, MIB))
    write_files(mount.path / "junk", SIZE, 40)
    bvfs_here("snapshot", "create", "monday", mount.path)
    (mount.path / "edited").write_bytes(b"short")
    write_files(mount.path / "more", SIZE + 1)
    shutil.rmtree(mount.path / "junk")
    mount.sync()
    fill_from_outside(disk)
    mount.remount()
    free_all(mount)
    told = bvfs_here("gc", mount.path, "--grace", "0").stderr
    assert "Deleted files keep up to 3.9 MiB" in told and "Old versions keep up to 1" in told
    assert "Snapshots keep what they show until they are deleted: monday" in told
    bvfs_here("snapshot", "delete", "monday", mount.path)
    bvfs_here("prune", mount.path, "--keep", "1")
    assert free_all(mount)["freed_bytes"] > 4.8 * MIB


def test_a_vault_that_kept_no_room_for_its_backup_can_be_emptied(cramped, disk):
    """Release 0.1.0 left a fixed reserve, which a checkpoint could outgrow."""
    run("mount", "-o", "remount,size=64m", disk)
    mount = cramped.mount()
    for name in write_files(mount.path / "kept", 1, 600):
        os.setxattr(mount.path / "kept" / name, "user.x", noise(name, 2500))
    mount.sync()
    (mount.path / "junk").write_bytes(noise(1, 10 * MIB))
    mount.umount()
    (mount.vault / "ballast").unlink()
    (disk / "other").write_bytes(bytes(free_bytes(disk) - MIB))
    mount.mount()
    (mount.path / "junk").unlink()
    tally = free_all(mount)
    assert tally["freed_bytes"] > 10 * MIB and not tally["backup_behind"]


def recovered_files(url, folder, names):
    bvfs_here("recover", "--store", url, "--vault", folder)
    for name in names:
        bvfs_here("get", f"/files/{name}", folder.parent / name, "--vault", folder)
    assert_whole(folder.parent, names, SIZE)


@pytest.mark.parametrize("by_others", [False, True])
def test_escapable_a_full_store_can_be_emptied(disk, unmounted, folder, by_others):
    (disk / "store").mkdir()
    mount = unmounted.mount("--store", url := (disk / "store").as_uri())
    names = write_files(mount.path / "files", SIZE, 300)
    assert "its disk is full" in mount.bvfs("sync", mount.path, check=False).stderr
    if by_others:
        fill_from_outside(disk)
        assert "safe in the vault" in mount.bvfs("umount", mount.path, check=False).stderr
        mount.kill()
        mount.mount()
    kept = names[::3]  # No pack becomes empty.
    remove(mount.path / "files", set(names) - set(kept))
    tally = free_all(mount)
    assert (tally["slack_bytes"], tally["unsent_bytes"], tally["backup_behind"]) == (0, 0, False)
    assert sum(objects(url, "packs/").values()) < 1.02 * SIZE * len(kept)
    recovered_files(url, folder / "recovered", kept)


def test_a_store_that_stays_too_small_still_gives_back_what_it_took(disk, unmounted, folder):
    (disk / "store").mkdir()
    mount = unmounted.mount("--store", url := (disk / "store").as_uri())
    names = write_files(mount.path / "files", SIZE, 60)
    mount.sync()
    (mount.path / "large").write_bytes(noise(1, 20 * MIB))
    remove(mount.path / "files", names[::2])
    tally = free_all(mount)
    assert tally["freed_bytes"] > 29 * SIZE and tally["unsent_bytes"] and tally["backup_behind"]
    recovered_files(url, folder / "recovered", names[1::2])
    (mount.path / "large").unlink()
    assert not free_all(mount)["backup_behind"]


def test_a_store_on_the_vaults_own_disk_can_be_emptied(cramped, disk):
    (disk / "store").mkdir()
    mount = cramped.mount("--store", url := (disk / "store").as_uri())
    names = write_files(mount.path / "files", SIZE)
    kept = [name for number, name in enumerate(names) if number % 4]
    remove(mount.path / "files", {path.name for path in (mount.path / "files").iterdir()} - {*kept})
    assert free_all(mount)["slack_bytes"] == 0
    assert sum(objects(url, "packs/").values()) < 1.02 * SIZE * len(kept)
    assert_whole(mount.path / "files", kept, SIZE)


def set_quota(bucket, size):
    """MinIO refuses an object of this size at once, and counts the others a minute later."""
    env, name = bucket.env, bucket.url.split("/")[2]
    url = f"{env['AWS_ENDPOINT_URL']}/minio/admin/v3/set-bucket-quota?bucket={name}"
    body = json.dumps({"size": size, "quota": size, "quotatype": "hard"}).encode()
    request = AWSRequest("PUT", url, data=body)
    keys = Credentials(env["AWS_ACCESS_KEY_ID"], env["AWS_SECRET_ACCESS_KEY"])
    S3SigV4Auth(keys, "s3", "us-east-1").add_auth(request)
    httpx.put(url, content=body, headers=dict(request.headers)).raise_for_status()


def test_escapable_a_bucket_over_its_quota_can_be_emptied(bucket, unmounted, folder):
    mount = unmounted.mount("--store", bucket.url)
    (mount.path / "junk").write_bytes(noise(1, 2 * MIB))
    mount.sync()
    names = write_files(mount.path / "files", SIZE, 4)
    mount.sync()
    set_quota(bucket, 1)
    (mount.path / "late").write_bytes(noise(2, MIB))
    assert "it is full" in mount.bvfs("sync", mount.path, check=False).stderr
    remove(mount.path, ["junk", "late", f"files/{names.pop()}"])
    tally = free_all(mount)
    assert tally["freed_bytes"] > 2 * MIB and tally["backup_behind"]
    assert tally["slack_bytes"] == SIZE and 3 * SIZE < tally["lacking_bytes"] < 4 * SIZE
    assert not list((mount.vault / "outbox").iterdir())
    recovered_files(bucket.url, folder / "recovered", names)
    set_quota(bucket, MIB)
    assert free_all(mount)["slack_bytes"] == 0


@pytest.mark.parametrize("by_others", [False, True])
def test_escapable_a_replica_on_a_full_disk_can_be_emptied(api, tenant, disk, folder, by_others):
    with ExitStack() as stack:
        mount = Mount(folder / "mnt", disk / "vault", env={"BVFS_TOKEN": tenant.token})
        stack.enter_context(mount).mount("--server", api.url, "--device", "one")
        names = write_files(mount.path / "files", SIZE, 200)
        if by_others:
            mount.sync()
            fill_from_outside(disk)
            write_files(mount.path / "junk", SIZE + 1, 200)
        else:
            write_files(mount.path / "junk", 80, 500)
        shutil.rmtree(mount.path / "junk")
        remove(mount.path / "files", names[5:])
        mount.sync()
        assert free_all(mount)["freed_bytes"] >= SIZE * len(names[5:])
        mount.remount()
        assert_whole(mount.path / "files", names[:5], SIZE)
        assert len(write_files(mount.path / "new", SIZE + 2, 5)) == 5
