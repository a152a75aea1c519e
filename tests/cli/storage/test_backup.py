"""`bvfs backup`."""

import errno
import json
import os
import re
import shutil
import sqlite3
import time
from contextlib import ExitStack, closing
from itertools import count
from types import SimpleNamespace

import pytest

from bvfs.commands import local_files
from bvfs.commands.backup import night, series
from bvfs.commands.backup.memory import SourceMemory
from bvfs.control.session import Session
from bvfs.folder.layout import VaultFolder
from bvfs.model.errors import DiskFull
from bvfs.stores.folder import FolderStore
from bvfs.stores.protocol import StoreUnavailable
from bvfs.vault.maintenance import space_warning
from tests.mount.faults.disks import small_disk
from tests.mount.programs.trees import assert_same, record
from tests.mounts import KIB, MIB, bvfs_here, noise, require_programs, run
from tests.server.sharing import new_user, share


@pytest.fixture(autouse=True)
def quick_nights(monkeypatch):
    """A name counts seconds, for which a second night would wait."""
    seconds = count(int(time.time()))
    clock = SimpleNamespace(**vars(time) | {"gmtime": lambda: time.gmtime(next(seconds))})
    monkeypatch.setattr(series, "time", clock)


@pytest.fixture
def source(folder):
    (top := folder / "source" / "docs").mkdir(parents=True)
    (top / "notes").write_text("first")
    (top.parent / "plan").write_text("a plan")
    return top.parent


@pytest.fixture
def opened(monkeypatch):
    """The names of the files that were read. `before` runs a function in place of the next open."""
    seen, real = SimpleNamespace(names=[], before={}), local_files.open_file

    def open_file(path):
        seen.names.append(name := os.path.basename(os.fsdecode(path)))
        if steps := seen.before.get(name):
            steps.pop(0)()
        return real(path)

    monkeypatch.setattr(local_files, "open_file", open_file)
    return seen


def back_up(vault, source, *flags, to="/b", code=0):
    time.sleep(0.06)  # Until the clock's next step, a file's times prove nothing.
    done = bvfs_here("backup", source, to, "--vault", vault, "--json", *flags, check=False)
    assert done.returncode == code, done.stderr
    return done.stderr if code == 1 else json.loads(done.stdout)


def ask(vault, *words):
    return json.loads(bvfs_here(*words, "--vault", vault, "--json").stdout)


def nights(vault):
    return [each["name"] for each in ask(vault, "snapshot", "list")]


def text(vault, path, *flags):
    return bvfs_here("cat", path, "--vault", vault, *flags).stdout


def counts(report):
    return report["added"], report["modified"], report["deleted"]


def facts(top):
    passing = {"inode", "atime", "ctime"}
    return {
        path: {key: value for key, value in each.items() if key not in passing}
        for path, each in record(top).items()
    }


def restored(vault, report, into):
    bvfs_here("get", "/b/.", into, "--at", report["snapshot"], "--vault", vault)
    return into


def fail(error):
    def step(*_):
        raise error

    return step


def test_each_night_is_what_rsync_keeps_through_get_and_a_mount(root, mount, source, folder):
    require_programs("rsync", "setfacl")
    (source / "large").write_bytes(noise(1, 5 * MIB))
    changes = [
        """ln large docs/twin; ln large third; ln -s docs link; mkfifo pipe; mknod null c 1 3
        echo start >sparse; truncate -s 9M sparse; touch empty "$(printf 'caf\\351\\nx')"
        mkdir bare was-folder; echo in >was-folder/a; echo f >was-file; echo x >one; echo x >two
        chown 12:34 plan; chmod 6751 plan; chown -h 5:6 link; touch -d 1960-01-01 empty
        setfacl -m u:77:rw docs/notes; setfacl -d -m g:78:rx docs""",
        """cp -p third t; mv t third; echo more >>large; ln -f one two; ln -sfn bare link
        rm -r was-folder was-file pipe; echo now >was-folder; mkdir was-file; echo b >was-file/b
        setfacl -b docs/notes; setfacl -k docs; chmod 700 bare; ln plan docs/plan""",
        "rm docs/twin; cp two t; mv t two; echo y >one; mv docs papers",
    ]
    os.setxattr(source / "plan", "user.colour", b"green")
    for number, script in enumerate(changes):
        run("sh", "-ec", script, cwd=source)
        if number == 1:
            os.removexattr(source / "plan", "user.colour")
        report = back_up(mount.vault, source)
        run("rsync", "-aHAXS", f"{source}/", copy := folder / f"rsync-{number}")
        past = mount.path / ".bvfs/snapshots" / report["snapshot"] / "b"
        for top in restored(mount.vault, report, folder / f"got-{number}"), past, mount.path / "b":
            same = run("rsync", "-naHAXSci", "--delete", f"{copy}/", top).stdout
            assert same == "" and (top / "sparse").stat().st_blocks < 100
        assert_same(facts(source), facts(folder / f"got-{number}"), f"Night {number}")


def test_only_what_changed_on_either_side_is_read(plain, source, opened):
    (source / "large").write_bytes(noise(1, 400 * KIB))
    first = back_up(plain.vault, source)
    assert (first["files"], counts(first), first["failed"]) == (3, (3, 0, 0), [])
    assert 400 * KIB < first["added_bytes"] < 401 * KIB
    opened.names.clear()
    assert counts(back_up(plain.vault, source)) == (0, 0, 0) and opened.names == []
    old = (source / "plan").stat()
    (source / "plan").write_text("b plan")
    os.utime(source / "plan", ns=(old.st_atime_ns, old.st_mtime_ns))
    bvfs_here("put", source / "plan", "/b/docs/notes", "--vault", plain.vault)
    bvfs_here("put", source / "plan", "/b/stray", "--vault", plain.vault)
    opened.names.clear()
    assert counts(back_up(plain.vault, source)) == (0, 2, 1) and opened.names == ["notes", "plan"]
    assert (text(plain.vault, "/b/plan"), text(plain.vault, "/b/docs/notes")) == ("b plan", "first")
    shutil.rmtree(plain.vault / "sources")
    again = back_up(plain.vault, source)
    assert (counts(again), again["added_bytes"]) == ((0, 0, 0), 0)


def test_a_file_as_new_as_the_clocks_step_is_read_again(plain, source, opened, monkeypatch):
    monkeypatch.setattr(local_files, "_FINE_STEP", 10**12)
    back_up(plain.vault, source)
    back_up(plain.vault, source)
    assert opened.names == ["notes", "plan"] * 2


def test_a_run_that_is_cut_short_leaves_the_rest_to_the_next(plain, source, opened, monkeypatch):
    monkeypatch.setattr(night, "_STEP_FILES", 1)
    first = back_up(plain.vault, source)
    for name in "abc":
        (source / name).write_bytes(noise(name, 10 * KIB))
    opened.before["c"] = [fail(KeyboardInterrupt())]
    back_up(plain.vault, source, "--keep-last", 1, code=1)
    assert nights(plain.vault) == [first["snapshot"]]
    opened.names.clear()
    assert back_up(plain.vault, source)["added_bytes"] < 11 * KIB and opened.names == ["c"]


def test_nothing_that_was_read_ahead_follows_a_batch_that_failed(plain, source, monkeypatch):
    monkeypatch.setattr(night, "_STEP_FILES", 1)
    for name in "abc":
        (source / name).write_text(name)
    store_many = Session.store_many

    def refuse_b(session, files):
        if files == [b"b"]:
            time.sleep(0.2)  # The next steps are read meanwhile.
            raise DiskFull
        return store_many(session, files)

    with monkeypatch.context() as patch:
        patch.setattr(Session, "store_many", refuse_b)
        back_up(plain.vault, source, code=1)
    assert bvfs_here("ls", "/b", "--vault", plain.vault).stdout.split() == ["a"]
    assert counts(back_up(plain.vault, source)) == (4, 0, 0)


def test_gc_spares_a_large_file_that_waits_for_its_batch(plain, source, opened):
    (source / "a").write_bytes(data := noise("large", 5 * MIB))

    def collect():
        bvfs_here("sync", "--vault", plain.vault)
        bvfs_here("gc", "--grace", "0s", "--vault", plain.vault)

    opened.before["plan"] = [collect]
    back_up(plain.vault, source)
    assert not opened.before["plan"]
    bvfs_here("get", "/b/a", got := source / "got", "--vault", plain.vault)
    assert got.read_bytes() == data


def test_files_on_both_sides_of_each_size_limit_come_back(plain, source, folder):
    for size in 0, 256 * KIB, 256 * KIB + 1, 4 * MIB, 4 * MIB + 1:
        (source / str(size)).write_bytes(noise(str(size), size))
    for name, start in ("hole first", 100 * KIB), ("hole last", 0):
        with (source / name).open("wb") as file:
            os.pwrite(file.fileno(), b"x" * 4 * KIB, start)
            file.truncate(104 * KIB)
    report = back_up(plain.vault, source)
    assert_same(facts(source), facts(restored(plain.vault, report, folder / "got")), "restored")


@pytest.mark.parametrize("size", [100 * KIB, 5 * MIB])
def test_a_disk_that_fills_means_no_snapshot_and_spares_the_last(source, folder, size):
    with small_disk(folder / "disk", 64) as disk:
        bvfs_here("init", vault := disk / "vault")
        before, first = facts(source), back_up(vault, source)
        for number in range(70 * MIB // size):
            (source / f"x{number}").write_bytes(noise(number, size))
        assert re.search("full|space", back_up(vault, source, "--keep-last", 1, code=1))
        assert nights(vault) == [first["snapshot"]]
        assert_same(before, facts(restored(vault, first, folder / "got")), "restored")
        bvfs_here("check", "--vault", vault)


def test_hard_links_whose_names_a_disk_takes_for_one_leave_no_draft(plain, source, monkeypatch):
    os.link(source / "plan", source / "PLAN")
    report, rename = back_up(plain.vault, source), os.rename
    monkeypatch.setattr(os, "rename", lambda old, new, **at: rename(old, new.lower(), **at))
    got = restored(plain.vault, report, source.with_name("got"))
    assert sorted(os.listdir(got)) == ["docs", "plan"]


def test_a_store_that_is_down_means_no_snapshot_and_no_thinning(source, folder, monkeypatch):
    bvfs_here("init", vault := folder / "vault", "--store", (source / "store").as_uri())
    first = back_up(vault, source)
    (source / "plan").write_text("new")
    with monkeypatch.context() as patch:
        for method in "put", "put_file":
            patch.setattr(FolderStore, method, fail(StoreUnavailable("the store", "it is down")))
        back_up(vault, source, "--keep-last", 1, "--timeout", 0.2, code=1)
        bvfs_here("snapshot", "create", "unsent", "--vault", vault)
        listed = {each["name"]: each["stored"] for each in ask(vault, "snapshot", "list")}
    assert listed == {first["snapshot"]: True, "unsent": False}
    assert back_up(vault, source)["files"] == 2  # The store is left out of its own backup.


def test_what_cannot_be_read_keeps_its_copy_and_stops_thinning(plain, source, opened, monkeypatch):
    os.link(source / "plan", source / "twin")
    first = back_up(plain.vault, source)
    (source / "twin").unlink()
    (source / "twin").write_text("on its own")
    denied, listdir = fail(PermissionError(errno.EACCES, "Permission denied")), os.listdir
    opened.before["plan"] = [denied]
    with monkeypatch.context() as patch:
        closed = os.fsencode(source / "docs")
        patch.setattr(os, "listdir", lambda path: denied() if path == closed else listdir(path))
        second = back_up(plain.vault, source, "--keep-last", 1, code=3)
    assert [each["path"] for each in second["failed"]] == [f"{source}/docs", f"{source}/plan"]
    assert nights(plain.vault) == [first["snapshot"], second["snapshot"]]
    held = [text(plain.vault, f"/b/{name}") for name in ("docs/notes", "plan", "twin")]
    assert held == ["first", "a plan", "on its own"]
    assert len(back_up(plain.vault, source, "--keep-last", 1)["thinned"]) == 2


def test_files_that_vanish_or_change_while_they_are_read(plain, source, opened):
    def grow():
        with (source / "log").open("a") as log:
            log.write("line\n")

    grow()
    opened.before["notes"] = [(source / "docs/notes").unlink]
    opened.before["plan"] = [lambda: (source / "plan").write_text("rewritten")]
    opened.before["log"] = [grow, grow]
    done = bvfs_here("backup", source, "/b", "--vault", plain.vault)
    assert done.stderr.startswith("log kept changing") and "plan" not in done.stderr
    assert "2 added, 0 modified" in done.stdout and text(plain.vault, "/b/plan") == "rewritten"
    opened.names.clear()
    back_up(plain.vault, source)
    assert "log" in opened.names


def test_an_empty_or_unmounted_source_is_refused(plain, source, folder):
    (folder / "empty/lost+found").mkdir(parents=True)
    assert "has no files" in back_up(plain.vault, folder / "empty", code=1)
    assert "own folder" in back_up(plain.vault, plain.vault / "store", code=1)
    assert "reserved" in back_up(plain.vault, source, to="/a/.bvfs", code=1)
    with small_disk(disk := source / "disk", 1):
        (disk / "photo").write_text("on the disk")
        assert back_up(plain.vault, source)["files"] == 3
        assert back_up(plain.vault, source, "-x", to="/x")["files"] == 2
        back_up(plain.vault, disk, to="/disk")
    (disk / "stray").write_text("written while it was away")
    assert "was mounted at the last backup" in back_up(plain.vault, disk, to="/disk", code=1)
    for _ in range(2):
        report = back_up(plain.vault, source, "--keep-last", 1, code=3)
        assert ([each["path"] for each in report["failed"]], report["thinned"]) == ([f"{disk}"], [])
    assert text(plain.vault, "/b/disk/photo") == "on the disk"
    bvfs_here("rm", "-r", "/b/disk", "--vault", plain.vault)
    assert counts(back_up(plain.vault, source)) == (1, 0, 0)


def test_a_missing_disk_keeps_its_copy_though_the_folders_above_it_are_gone(plain, source):
    with small_disk(disk := source / "docs/disk", 1):
        (disk / "photo").write_text("on the disk")
        back_up(plain.vault, source)
    shutil.rmtree(source / "docs")
    assert counts(back_up(plain.vault, source, code=3)) == (0, 0, 1)
    assert text(plain.vault, "/b/docs/disk/photo") == "on the disk"
    assert counts(back_up(plain.vault, source, "--exclude", "disk/")) == (0, 0, 1)


def test_a_disk_that_goes_during_the_run_makes_no_snapshot(plain, source, opened):
    with ExitStack() as mounted:
        disk = mounted.enter_context(small_disk(source / "zdisk", 1))
        (disk / "photo").write_text("on the disk")
        opened.before["plan"] = [mounted.close]
        assert "unmounted" in back_up(plain.vault, source, code=1)
    assert nights(plain.vault) == []


def test_the_vault_its_mount_and_what_is_excluded_are_left_out(mount, source, folder):
    (folder / "patterns").write_bytes(b"\xef\xbb\xbf/patterns\r\n# A comment\r\ndocs/\r\n")
    (source / "a.tmp").touch()
    flags = "--exclude", "*.tmp", "--exclude-from", folder / "patterns"
    bvfs_here("backup", folder, mount.path / "b", *flags)
    assert sorted(record(mount.path / "b")) == [b".", b"source", b"source/plan"]
    assert "is in the vault" in back_up(mount.vault, mount.path / "b", to="/c", code=1)


def test_a_second_run_to_one_path_is_refused(plain, source):
    with SourceMemory(VaultFolder(plain.vault), b"/b").held():
        assert "Another backup to /b is running" in back_up(plain.vault, source, code=1)


def test_thinning_frees_its_own_nights_and_nothing_else(plain, source):
    vault, kept = plain.vault, []
    for version in "old", "new":
        (source / "plan").write_text(version)
        bvfs_here("put", source / "plan", "/outside", "--vault", vault)
    kept.append(back_up(vault, source, "--name", "backup-b")["snapshot"])
    kept.append(back_up(vault, source, to="/b-2")["snapshot"])
    for number in range(3):
        (source / f"secret-{number - 1}").unlink(missing_ok=True)
        (source / f"secret-{number}").write_bytes(noise(number, MIB))
        report = back_up(vault, source, "--keep-last", 1, "--keep-yearly", 1)
    assert nights(vault) == [*kept, report["snapshot"]]
    assert sum(each.stat().st_size for each in (vault / "store/packs").glob("*/*")) < 1.1 * MIB
    assert text(vault, "/outside", "--version", 1) == "old"
    assert ask(vault, "trash", "list") == []
    dropped = ask(vault, "snapshot", "prune", "backup-*", "--keep-last", 2)
    assert [each["name"] for each in dropped] == kept[:1]


def test_an_encrypted_bucket_alone_has_the_night(bucket, source, folder, monkeypatch):
    monkeypatch.setenv("BVFS_PASSPHRASE", "a long passphrase")
    bvfs_here("init", vault := folder / "vault", "--store", bucket.url, "--encrypt")
    monkeypatch.setattr(night, "_LONG_NIGHT_FILES", 1)  # A second process holds the vault.
    back_up(vault, source)
    (source / "plan").write_text("second")
    report = back_up(vault, source, "--keep-last", 1)
    shutil.rmtree(vault)
    bvfs_here("recover", "--store", bucket.url, "--vault", vault)
    assert [each["stored"] for each in ask(vault, "snapshot", "list")] == [True]
    assert_same(facts(source), facts(restored(vault, report, folder / "got")), "Recovered")


def test_a_replica_sends_unsynced_paths_too(mount_replica, source, folder):
    one, two = mount_replica("one"), mount_replica("two")
    one.shell("mkdir -p b/node_modules .venv && echo old > b/node_modules/a")
    one.sync()
    run("sh", "-c", "mkdir node_modules .venv; echo a >node_modules/a; echo b >.venv/b", cwd=source)
    with closing(sqlite3.connect(source / "data.db")) as database:
        database.executescript("PRAGMA journal_mode = wal; CREATE TABLE t (a)")
        back_up(one.vault, source)
        (source / "node_modules/later").write_text("on the second night")
        (source / "plan").write_text("second")
        report = back_up(one.vault, source, "--keep-last", 1)
        two.sync()
        assert len(report["thinned"]) == 1 and (source / "data.db-shm").exists()
        assert_same(facts(source), facts(restored(two.vault, report, folder / "got")), "Elsewhere")
    assert [each["stored"] for each in ask(one.vault, "snapshot", "list")] == [True]
    assert "stays on this device" in back_up(one.vault, source, to="/.venv/b", code=1)


def test_thinning_on_a_server_reaches_a_guests_mount(api, tenant, http, mount_replica, source):
    owner = mount_replica("owner")
    back_up(owner.vault, source)
    with new_user(api, tenant) as guest:
        share(http, "b", user=guest.email)
    theirs = mount_replica("guest", token=guest.token)
    (source / "docs/notes").unlink()
    (source / "plan").write_text("second")
    back_up(owner.vault, source, "--keep-last", 1)
    owner.bvfs("gc", owner.path, "--grace", "0")
    theirs.sync()
    theirs.check()
    for mount in owner, theirs:
        assert mount.bvfs("log", mount.path / "b/docs/notes", check=False).returncode == 1


def test_systemd_accepts_the_timer_and_a_failure_is_told(plain, source, folder):
    require_programs("systemd-analyze")
    (units := folder / "units").mkdir()
    words = "backup", source, "/my 100% $b", "--vault", plain.vault, "--keep-daily", 7
    printed = bvfs_here(*words, "--exclude", "*.tmp", "--print-unit").stdout
    bvfs_here(*words, "--exclude", "*.tmp", "--write-units", units)
    failed, service, timer = files = sorted(units.iterdir())
    assert all(f"# {each.name}\n{each.read_text()}" in printed for each in files)
    assert run("systemd-analyze", "verify", *files).stderr == ""
    assert f"OnFailure={failed.name}" in printed and timer.stem == service.stem
    assert '"/my 100%% $$b"' in printed and '"--exclude=*.tmp" --keep-daily=7' in printed
    script = failed.read_text().partition("ExecStart=")[2].replace("$$", "$")
    told = run("sh", "-c", script, env={"MESSAGE": "failed", "ON_BACKUP_FAILURE": "tr a-z A-Z"})
    assert told.stdout == "<2>failed\nFAILED\n" and nights(plain.vault) == []


def test_a_night_warns_before_the_past_fills_the_disk(source, folder, monkeypatch):
    bvfs_here("init", vault := folder / "filling")
    disk = SimpleNamespace(size=10 * MIB, free=MIB, for_root=0)
    monkeypatch.setattr(space_warning, "disk_at", lambda _: disk)
    monkeypatch.setattr(space_warning, "_PATIENCE_SECONDS", 60)
    for seed in range(2):
        (source / "plan").write_bytes(noise(seed, 200 * KIB))
        said = bvfs_here("backup", source, "/b", "--vault", vault).stderr
        assert ("has 1.0 MiB left, and the past takes" in said) == bool(seed)
