import json
import sqlite3
import time

import pytest
import trio

from bvfs.folder import footprint
from bvfs.folder.ballast import Disk
from bvfs.folder.layout import VaultFolder
from bvfs.model.operations import DropSnapshot, TakeSnapshot
from bvfs.stores.urls import open_store
from bvfs.upkeep.snapshot_sizes import snapshot_sizes
from bvfs.upkeep.stats import costliest
from bvfs.vault.maintenance import budget_keeper, space_warning
from tests.backups import folder_store
from tests.mounts import KIB, MIB, bvfs_here, eventually, noise, run
from tests.vaults import driving


def du(path):
    return int(run("du", "-sB1", path).stdout.split()[0])


def kept(vault, path):
    return [each.number for each in vault.rows.versions(vault.node(path).id) if each.content]


def size_of(vault):
    return footprint.of_vault(vault.parts.folder, vault.parts.packs.store.list).budgeted


async def save(vault, path, seeds, size=MIB):
    for seed in seeds:
        await vault.write(path, noise(seed, size))
        await vault.settle()


async def shrink_by(vault, size):
    """Returns the budget."""
    await vault.collect()
    await vault.remote.configure("budget", str(limit := size_of(vault) - size), add=False)
    await vault.remote.budget.keep()
    return limit


async def test_scratch_goes_first_then_the_oldest_and_no_more_than_needed(vault, caplog):
    await save(vault, b"/notes", range(4))
    await vault.mkdir(b"/node_modules")
    await save(vault, b"/node_modules/a", range(10, 14))
    limit = await shrink_by(vault, MIB // 5)
    assert (kept(vault, b"/notes"), kept(vault, b"/node_modules/a")) == ([1, 2, 3, 4], [2, 3, 4])
    assert limit - MIB < du(vault.parts.folder.path) <= limit
    assert "erased 1 version (1.0 MiB): the scratch" in caplog.text
    limit = await shrink_by(vault, 2 * MIB + MIB // 5)
    assert (kept(vault, b"/notes"), kept(vault, b"/node_modules/a")) == ([2, 3, 4], [4])
    assert du(vault.parts.folder.path) <= limit and not vault.vault.status()["warnings"]
    await vault.check()


async def patched_image(vault, saves):
    """Each save overwrites a part of every chunk, and half a MiB in all."""
    await save(vault, b"/image", [0], 4 * MIB)
    for turn in range(saves):
        handle = await vault.open(b"/image")
        for start in range(turn * 16 * KIB, 4 * MIB, 128 * KIB):
            await vault.files.write(handle, start, noise(1 + start, 16 * KIB))
        await vault.files.release(handle)
        await vault.settle()


async def test_a_file_that_is_written_in_place_loses_no_more_than_needed(vault):
    await patched_image(vault, 5)
    [cost] = costliest(vault.parts.reader, b"/", 1)
    assert cost[-1] == 5 * MIB // 2
    limit = await shrink_by(vault, MIB // 2)
    assert kept(vault, b"/image") == [3, 4, 5, 6] and size_of(vault) <= limit


async def test_a_snapshot_costs_the_ranges_that_only_it_shows(vault):
    await save(vault, b"/image", [0])
    for name, offset in ("first", 0), ("second", 50 * KIB):
        await vault.apply(TakeSnapshot(time.time_ns(), name))
        await vault.overwrite(b"/image", offset, noise(name, 60 * KIB))
        await vault.settle()
    assert snapshot_sizes(vault.parts.reader) == {"first": 60 * KIB, "second": 10 * KIB}


async def test_a_budget_that_cannot_be_met_erases_nothing_and_says_why(vault, monkeypatch):
    await save(vault, b"/notes", [0])
    await vault.apply(TakeSnapshot(time.time_ns(), "first"))
    await save(vault, b"/notes", [1, 2])
    await shrink_by(vault, MIB + MIB // 2)
    with monkeypatch.context() as patch:
        patch.setattr(vault.remote.upkeep, "collect", None)  # It would free nothing.
        await vault.remote.budget.keep()
    [warning] = vault.vault.status()["warnings"]
    assert "present files take 1.0 MiB; snapshots, forks and running commands take 1.0" in warning
    assert kept(vault, b"/notes") == [1, 2, 3]
    await vault.apply(DropSnapshot(time.time_ns(), "first"))
    await vault.remote.budget.keep()
    assert kept(vault, b"/notes") == [3] and not vault.vault.status()["warnings"]


async def test_snapshots_stay_and_shared_or_erased_bytes_are_not_paid_for_twice(tmp_path, bucket):
    async with driving(tmp_path / "v", store=bucket.url) as vault:
        await save(vault, b"/notes", [0])
        await vault.apply(TakeSnapshot(time.time_ns(), "first"))
        await save(vault, b"/notes", [0, 1, 2, 3, 1, 4])
        numbers = kept(vault, b"/notes")
        limit = await shrink_by(vault, MIB // 2)
        assert kept(vault, b"/notes") == [numbers[0], *numbers[-3:]] and size_of(vault) <= limit
        await save(vault, b"/junk", [9], 2 * MIB)
        await vault.remove(b"/junk")
        await vault.prune(b"/junk")
        await vault.remote.budget.keep()
        assert kept(vault, b"/notes") == [numbers[0], *numbers[-3:]] and size_of(vault) <= limit
    listed = sum(each.size for each in open_store(bucket.url).list(""))
    stats = json.loads(bvfs_here("stats", "--vault", tmp_path / "v", "--json").stdout)
    assert stats["total_bytes"] == pytest.approx(du(tmp_path / "v") + listed, abs=64 * KIB)


async def test_a_database_keeps_its_logs_and_they_do_not_stall_the_budget(vault, tmp_path):
    with sqlite3.connect(tmp_path / "db") as database:
        database.execute("CREATE TABLE t (a)")
    pages = (tmp_path / "db").read_bytes()
    for generation in range(3):
        await vault.write(b"/app.db", pages + bytes([generation]) * 4096)
        await save(vault, b"/app.db-wal", range(generation * 10, generation * 10 + 6), 256 * KIB)
    limit = await shrink_by(vault, 10 * KIB)
    assert kept(vault, b"/app.db") == [2, 3] and size_of(vault) <= limit
    assert kept(vault, b"/app.db-wal") == list(range(6, 19))


async def test_a_catalog_full_of_deleted_names_shrinks_too(vault):
    for number in range(400):
        await vault.write(name := b"/%0200d" % number, b"%d" % number)
        await vault.remove(name)
    limit = await shrink_by(vault, 300 * KIB)
    assert size_of(vault) <= limit
    assert vault.rows.query("SELECT count(manifest) FROM version")[0][0] > 50


async def test_a_budget_that_is_taken_back_stops_the_erasing(vault, monkeypatch):
    await save(vault, b"/notes", range(3))
    survey = budget_keeper._survey

    def taking_back(*arguments):
        vault.parts.folder.change_setting("budget", None)
        return survey(*arguments)

    monkeypatch.setattr(budget_keeper, "_survey", taking_back)
    await shrink_by(vault, MIB)
    assert kept(vault, b"/notes") == [1, 2, 3]


async def test_an_idle_vault_is_not_measured(vault, monkeypatch):
    monkeypatch.setattr(budget_keeper, "LOCAL_SECONDS", 0.01)
    await vault.remote.configure("budget", "1G", add=False)
    looks, measure = [], footprint.of_vault
    monkeypatch.setattr(footprint, "of_vault", lambda *a: looks.append(1) or measure(*a))
    with trio.move_on_after(0.5):
        await vault.remote.budget.run()
    assert len(looks) == 1


def test_a_mount_says_what_would_go_and_then_keeps_to_the_budget(mount):
    for seed in range(6):
        (mount.path / "notes").write_bytes(noise(seed, MIB))
    bvfs_here("gc", mount.path, "--grace", "0")
    limit = du(mount.vault) - MIB - MIB // 5
    said = bvfs_here("config", mount.path, "budget", limit, "--dry-run")
    assert "would now erase 2 versions" in said.stderr and said.stdout == "none\n"
    assert "not a size" in bvfs_here("config", mount.path, "budget", "big", check=False).stderr
    bvfs_here("config", mount.path, "budget", limit)
    eventually(lambda: "budget of" in (mount.vault / "bvfs.log").read_text(), "an erasure")
    eventually(lambda: footprint.of_folder(VaultFolder(mount.vault)).total <= limit, "freed space")
    assert (mount.path / "notes").read_bytes() == noise(5, MIB)


def test_a_run_can_be_rolled_back_after_the_budget_erased_beside_it(mount):
    for seed in range(2):
        (mount.path / "notes").write_bytes(noise(seed, MIB))
    script = """for n in 1 2 3; do head -c 1M /dev/urandom > notes; done
        bvfs config budget 7M; bvfs gc; false"""
    words = "exec", "--rollback-on-failure", "--", "sh", "-c", script
    done = mount.bvfs(*words, cwd=mount.path, check=False)
    assert "erased" in (mount.vault / "bvfs.log").read_text()
    assert (mount.path / "notes").read_bytes() == noise(1, MIB), done.stderr


def test_the_budget_leaves_out_only_the_cache_the_pins_and_unsaved_writes(tmp_path):
    bvfs_here("init", tmp_path / "v")
    folder = VaultFolder(tmp_path / "v")
    before = footprint.of_folder(folder)
    for place in folder.cache, folder.pinned, folder.spools, folder.outbox:
        place.mkdir(exist_ok=True)
        (place / "file").write_bytes(noise(1, MIB))
    after = footprint.of_folder(folder)
    assert after.total - before.total == pytest.approx(4 * MIB, abs=64 * KIB)
    assert after.budgeted - before.budgeted == pytest.approx(MIB, abs=64 * KIB)


def test_a_vault_that_is_never_mounted_keeps_its_budget_and_counts_as_du_does(tmp_path):
    vault, store = tmp_path / "v", tmp_path / "store"
    bvfs_here("init", vault, "--store", folder_store(store))
    bvfs_here("config", "--vault", vault, "budget", limit := 7 * MIB + MIB // 4)
    for seed in range(4):
        (tmp_path / "file").write_bytes(noise(seed, MIB))
        bvfs_here("put", "--vault", vault, tmp_path / "file", "/file")
        assert du(vault) - du(vault / "cache") + du(store) <= limit
    stats = json.loads(bvfs_here("stats", "--vault", vault, "--json").stdout)
    assert stats["versions"] == 2
    assert stats["total_bytes"] == pytest.approx(du(vault) + du(store), abs=64 * KIB)
    assert stats["catalog_bytes"] == pytest.approx(du(vault / "catalog.db"), abs=64 * KIB)
    store.rename(tmp_path / "away")
    away = json.loads(bvfs_here("stats", "--vault", vault, "--json").stdout)
    assert away["total_bytes"] == pytest.approx(stats["total_bytes"], abs=256 * KIB)


def test_the_base_of_a_fork_stays(tmp_path):
    def command(name, *words):
        return bvfs_here(name, "--vault", tmp_path / "v", *words)

    def put(seed, path):
        (tmp_path / "file").write_bytes(noise(seed, MIB))
        command("put", tmp_path / "file", path)

    bvfs_here("init", tmp_path / "v")
    (tmp_path / "work").mkdir()
    command("put", tmp_path / "work", "/work")
    put(0, "/work/file")
    command("fork", "/work", "/try")
    for seed, path in enumerate(["/try/file", "/work/file", "/work/file"], 1):
        put(seed, path)
    command("config", "budget", du(tmp_path / "v") - MIB // 4)
    command("gc")
    assert json.loads(command("stats", "--json").stdout)["stored_bytes"] == 3 * MIB
    assert "file" in command("diff", "/try", "--summary").stdout


async def test_a_snapshots_size_is_what_deleting_it_frees(vault):
    await save(vault, b"/live", [7], 50_000)
    for name, seeds in {"a": (1, 2, 7), "b": (3, 2, 4), "c": (5, 6, 4), "same": ()}.items():
        for path, seed in zip((b"/x", b"/y", b"/z"), seeds, strict=False):
            await save(vault, path, [seed], 50_000)
        await vault.apply(TakeSnapshot(time.time_ns(), name))
    for path in b"/x", b"/y", b"/z":
        await vault.remove(path)

    async def stored():
        await vault.prune()
        await vault.collect()
        return vault.rows.query("SELECT sum(length) FROM chunk")[0][0]

    await vault.commits.sync()
    assert snapshot_sizes(vault.parts.reader) == {"a": 50_000, "b": 50_000}
    for name in "a", "c", "b", "same":
        foretold, before = snapshot_sizes(vault.parts.reader)[name], await stored()
        await vault.apply(DropSnapshot(time.time_ns(), name))
        assert before - await stored() == foretold


@pytest.mark.parametrize("where", ["vault", "store"])
async def test_status_warns_while_there_is_still_room(tmp_path, monkeypatch, where):
    free = {tmp_path / "vault": 90 * MIB, tmp_path / "store": 90 * MIB}
    monkeypatch.setattr(space_warning, "disk_at", lambda path: Disk(100 * MIB, free[path], 0))
    monkeypatch.setattr(space_warning, "_PAUSE_PER_SECOND_WORKED", 0)
    monkeypatch.setattr(space_warning, "_PATIENCE_SECONDS", 60)
    store = folder_store(tmp_path / "store") if where == "store" else None
    async with driving(tmp_path / "vault", store=store) as vault:

        async def warnings():
            await vault.commits.sync()
            return " ".join((await vault.vault.fresh_status())["warnings"])

        await save(vault, b"/notes", range(3))
        assert not await warnings()
        free[tmp_path / where] = 15 * MIB
        assert f"{where}'s disk has 15.0 MiB left" in await warnings()
        assert "`bvfs config budget SIZE`" in await warnings()
        await vault.prune()
        assert not await warnings()
