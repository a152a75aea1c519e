import errno
import os

import pytest

from bvfs.control.session import open_session
from bvfs.folder.layout import VaultFolder
from bvfs.namespace import paths
from bvfs.stores.urls import open_store
from tests.mounts import KIB, MIB, bvfs, bvfs_here, noise, run

SECRET = noise(99, 600)


def files_with_secret(*folders):
    files = (path for folder in folders for path in folder.rglob("*") if path.is_file())
    return [path for path in files if SECRET[200:232] in path.read_bytes()]


def leak(mount):
    """Put the secret in spool rows, in a spool file, in packs beside others, and in a snapshot."""
    (mount.path / "near").write_bytes(noise(1, 100 * KIB))
    with open(mount.path / "secret", "wb", buffering=0) as file:
        for size in 0, 3 * KIB, 9 * KIB, 100 * KIB, 3 * MIB:
            file.write(SECRET + noise(size, size))
            os.fsync(file.fileno())
    mount.bvfs("snapshot", "create", "oops", mount.path)
    (mount.path / "secret").write_bytes(SECRET)
    mount.sync()
    assert files_with_secret(mount.vault)


def wipe(mount):
    (mount.path / "secret").unlink()
    mount.bvfs("prune", mount.path / "secret", "--everywhere")
    mount.bvfs("gc", mount.path, "--grace", "0")
    with pytest.raises(OSError) as refused:
        (mount.path / ".bvfs/snapshots/oops/secret").read_bytes()
    assert refused.value.errno == errno.ENODATA
    assert (mount.path / ".bvfs/snapshots/oops/near").read_bytes() == noise(1, 100 * KIB)


def test_a_leaked_secret_is_nowhere_in_the_vault_afterwards(mount):
    leak(mount)
    wipe(mount)
    assert files_with_secret(mount.vault) == []


def test_a_leaked_secret_is_nowhere_in_a_bucket_or_its_cache_afterwards(bucket, unmounted, folder):
    mount = unmounted.mount("--store", bucket.url)
    leak(mount)
    wipe(mount)
    assert files_with_secret(mount.vault) == []
    store = open_store(bucket.url)
    assert not any(SECRET[200:232] in store.read(found.key) for found in store.list())
    bvfs_here("recover", "--store", bucket.url, "--vault", folder / "again")
    bvfs_here("check", "--data", "--vault", folder / "again")


def test_prune_and_gc_give_the_space_back_and_say_what_waits(mount):
    file = mount.path / "f"
    for seed in range(4):
        file.write_bytes(noise(seed, MIB))
    assert mount.json("prune", mount.path, "--keep", "1", "--dry-run")["versions"] == 3
    assert mount.json("prune", file, "--keep", "1", "--older-than", "1h")["versions"] == 0
    assert mount.json("prune", file, "--keep", "2")["versions"] == 2
    assert [each["version"] for each in mount.json("log", file)][:2] == [4, 3]
    assert "pruned" in mount.bvfs("cat", file, "--version", "1", check=False).stderr
    assert "2.0 MiB waits" in mount.bvfs("gc", mount.path).stdout
    assert mount.store_bytes() > 4 * MIB
    mount.umount()
    assert mount.json("gc", "--vault", mount.vault, "--grace", "0")["waiting_bytes"] == 0
    assert mount.store_bytes() < 2.1 * MIB
    assert mount.bvfs("cat", "f", "--vault", mount.vault, "--version", "3", text=False).stdout == (
        noise(2, MIB)
    )


def test_a_purged_file_is_readable_while_open_and_freed_once_closed(mount):
    (mount.path / "f").write_bytes(noise(1, 3 * MIB))
    mount.remount()
    with open(mount.path / "f", "rb") as file:
        (mount.path / "f").unlink()
        assert mount.json("trash", "purge", mount.path, "--older-than", "1h")["files"] == 0
        assert mount.json("trash", "purge", mount.path)["files"] == 1
        assert mount.json("trash", "list", mount.path) == []
        mount.bvfs("gc", mount.path, "--grace", "0")
        assert file.read() == noise(1, 3 * MIB)
    mount.bvfs("gc", mount.path, "--grace", "0")
    assert mount.store_bytes() < 100 * KIB


def test_a_purged_file_comes_back_from_a_snapshot(mount):
    mount.shell("mkdir d; echo old > d/f")
    mount.bvfs("snapshot", "create", "before", mount.path)
    mount.shell("echo new > d/f; rm -r d")
    mount.bvfs("trash", "purge", mount.path)
    mount.bvfs("gc", mount.path, "--grace", "0")
    mount.bvfs("restore", mount.path / "d", "--at", "before")
    assert (mount.path / "d/f").read_text() == "old\n"


def test_undeleting_a_folder_passes_over_what_was_erased(mount):
    mount.shell("mkdir d; echo 1 > d/secret; echo 2 > d/f; rm -r d")
    mount.bvfs("prune", mount.path / "d/secret", "--everywhere")
    mount.bvfs("restore", mount.path / "d")
    assert os.listdir(mount.path / "d") == ["f"]


def test_a_restore_passes_over_pruned_scratch_and_erased_secrets_only(mount):
    mount.shell("mkdir .venv; echo 1 > .venv/x; echo 1 > f; echo 1 > secret")
    mount.bvfs("snapshot", "create", "first", mount.path)
    mount.shell("echo 2 > .venv/x; echo 2 > f; rm secret")
    second = f"@{mount.json('sync', mount.path)['seq']}"
    mount.shell("echo 3 > .venv/x; echo 3 > f")
    mount.bvfs("prune", mount.path / "secret", "--everywhere")
    mount.bvfs("prune", mount.path / ".venv", "--keep", "1")
    assert ".venv/x" in mount.bvfs("restore", mount.path, "--at", second).stderr
    assert mount.shell("cat f .venv/x") == "2\n3\n"
    assert "a forgotten name" in mount.bvfs("restore", mount.path, "--at", "first").stderr
    assert mount.shell("cat f .venv/x; ls") == "1\n1\nf\n"
    mount.bvfs("prune", mount.path, "--keep", "1")
    assert "/f had then" in mount.bvfs("restore", mount.path, "--at", second, check=False).stderr


def test_a_commands_reader_follows_a_chunk_that_moved_after_its_moment(mount):
    for name in "ab":
        (mount.path / name).write_text(name)
        mount.sync()
    with open_session(VaultFolder(mount.vault)) as session, session.rows.steady():
        content = session.rows.content(paths.require(session.rows, b"/a"))
        tally = mount.json("gc", mount.path, "--grace", "0")
        assert (tally["deleted_packs"], tally["log_in_use"]) == (2, True)
        assert b"".join(session.reader.stream(content)) == b"a"


@pytest.mark.parametrize("finder", [("check", "--data"), ("cat", "f")], ids=lambda words: words[0])
def test_damage_that_a_command_found_heals_when_the_bytes_are_written_again(mount, finder):
    (mount.path / "f").write_bytes(data := noise(1, 50 * KIB))
    mount.umount()
    [pack] = (mount.vault / "store/packs").glob("*/*")
    pack.write_bytes(pack.read_bytes().replace(data[100:108], bytes(8)))
    assert mount.bvfs(*finder, "--vault", mount.vault, check=False).returncode == 1
    mount.mount()
    (mount.path / "f").write_bytes(data)
    mount.remount()
    assert (mount.path / "f").read_bytes() == data


def test_wrong_usage_is_refused(mount):
    (mount.path / "f").write_text("1")
    for words, code, cause in [
        (["prune"], 2, "--keep"),
        (["prune", "--keep", "-1"], 2, "--keep"),
        (["prune", "--older-than", "soon"], 2, "soon"),
        (["gc", "--grace", "x"], 2, "--grace"),
        (["prune", "nothing", "--keep", "1"], 1, "No such file"),
        (["prune", "f", "--everywhere"], 1, "Delete it first"),
    ]:
        result = mount.bvfs(*words, cwd=mount.path, check=False)
        assert (result.returncode, cause in result.stderr) == (code, True), result.stderr


def test_a_forgotten_name_is_in_no_file_and_the_rest_is_recovered(mount, folder):
    top, name = mount.path, "dismissal-of-the-board"
    for number in range(300):
        (top / f"{name if number % 2 else 'dismissal'}-{number}").write_text(f"{number}")
    seq = mount.json("log", top)[0]["seq"]
    mount.bvfs("find", top, "--name", "dismissal*", check=False)
    mount.bvfs("search", "dismissal", top)
    mount.sync()
    for file in top.glob(f"{name}*"):
        file.unlink()
    (top / "held").write_text("still open")
    with open(top / "held") as held:
        (top / "held").unlink()
        mount.bvfs("trash", "purge", top)
        mount.bvfs("gc", top, "--grace", "0")
        assert (held.read(), os.fstat(held.fileno()).st_nlink) == ("still open", 0)
    files = (path for path in mount.vault.rglob("*") if path.is_file())
    assert [path for path in files if name.encode() in path.read_bytes()] == []

    listed = mount.bvfs("ls", top, "--at", f"@{seq}", check=False)
    assert (len(listed.stdout.splitlines()), listed.returncode) == (150, 1)
    assert f"Some of what / held at @{seq} is gone" in listed.stderr
    assert "is gone" in mount.bvfs("restore", top, "--at", f"@{seq}", check=False).stderr
    assert (top / f".bvfs/at/@{seq}/dismissal-2").read_text() == "2"
    for look, path in (os.listdir, f"@{seq}"), (os.stat, f"@{seq}/{name}"):
        with pytest.raises(OSError, match="No data available"):
            look(top / ".bvfs/at" / path)
    (top / "dismissal-2").write_text("changed")
    mount.bvfs("restore", top / "dismissal-2", "--at", f"@{seq}")
    assert (top / "dismissal-2").read_text() == "2"

    (top / "later").write_text("in a segment")
    mount.umount()
    bvfs_here(
        "recover", "--store", (mount.vault / "store").as_uri(), "--vault", again := folder / "again"
    )
    bvfs_here("check", "--data", "--vault", again)
    assert bvfs("cat", "later", "--vault", again).stdout == "in a segment"
    assert "is gone" in bvfs("ls", "--at", f"@{seq}", "--vault", again, check=False).stderr


def test_a_restore_leaves_forgotten_scratch_as_it_is(mount):
    mount.shell("mkdir .venv node_modules; echo 1 | tee .venv/x .venv/y node_modules/z .f.swp f")
    then = f"@{mount.json('sync', mount.path)['seq']}"
    mount.shell("rm -r .venv/x node_modules .f.swp; echo 2 > f")
    mount.bvfs("trash", "purge", mount.path)
    mount.shell("mkdir node_modules; echo 2 | tee node_modules/z .venv/x")
    assert mount.json("diff", mount.path, "--from", then)
    assert "Passing over" in mount.bvfs("restore", mount.path, "--at", then).stderr
    assert mount.shell("cat f node_modules/z .venv/x") == "1\n2\n2\n"


def test_undo_takes_no_earlier_command_for_one_that_is_gone(mount):
    run("touch", "kept", "big", cwd=mount.path)
    run("mkdir", "also", cwd=mount.path)
    run("rm", "big", cwd=mount.path)
    mount.bvfs("trash", "purge", mount.path)
    assert "may be gone" in mount.bvfs("undo", cwd=mount.path, check=False).stderr
    assert sorted(os.listdir(mount.path)) == ["also", "kept"]
