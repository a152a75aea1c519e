import errno
import os
import pickle
import tomllib
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta
from functools import partial
from hashlib import sha256
from pathlib import Path
from uuid import uuid4

import fsspec
import pandas
import pytest
from fsspec.tests import abstract

from bvfs.content.reader import Reader
from bvfs.control.session import open_session
from bvfs.folder.create import create_vault
from bvfs.folder.layout import VaultFolder
from tests.mounts import MIB, REPOSITORY, noise


@pytest.fixture(scope="module", autouse=True)
def registered():
    """As the entry point says, even where this tree is not installed."""
    project = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())["project"]
    [(protocol, target)] = project["entry-points"]["fsspec.specs"].items()
    fsspec.register_implementation(protocol, target.replace(":", "."), clobber=True)


@pytest.fixture
def fs(plain):
    return fsspec.filesystem("bvfs", vault=plain.vault)


@pytest.fixture(scope="module")
def held_vault(tmp_path_factory):
    """Held as by a mount, which spares each of the suite's many calls from taking it up."""
    create_vault(vault := VaultFolder(tmp_path_factory.mktemp("suite") / "vault"))
    with open_session(vault) as session:
        session.holder()
        yield vault.path


class TestFsspecsOwnSuite(
    abstract.AbstractFixtures,
    abstract.AbstractCopyTests,
    abstract.AbstractGetTests,
    abstract.AbstractPutTests,
    abstract.AbstractOpenTests,
    abstract.AbstractPipeTests,
):
    @pytest.fixture
    def fs(self, held_vault):
        return fsspec.filesystem("bvfs", vault=held_vault)

    @pytest.fixture
    def fs_path(self):
        return f"/{uuid4()}"


def test_pandas_reads_yesterdays_csv(folder, monkeypatch):
    vault, url = folder / "vault", "bvfs://data/sales.csv"
    old, new = (pandas.DataFrame({"town": ["Århus", "Łódź"], "sold": [n, 2]}) for n in (1, 7))
    with monkeypatch.context() as patch:
        then = int((datetime.now() - timedelta(days=1)).timestamp()) * 10**9
        patch.setattr("time.time_ns", lambda: then)
        create_vault(VaultFolder(vault))
        old.to_csv(url, index=False, storage_options={"vault": vault})
    new.to_csv(url, index=False, storage_options={"vault": vault})

    def read(url, **options):
        return pandas.read_csv(url, storage_options={"vault": vault, **options})

    assert read(url).equals(new)
    assert read(url, at="yesterday").equals(old)
    assert read(url, at=datetime.now() - timedelta(hours=1)).equals(old)
    assert read("bvfs://data/.bvfs/at/yesterday/sales.csv").equals(old)


def test_the_past_is_listed_and_copied_but_never_changed(fs, plain):
    fs.pipe({"a/one": b"1", "a/two": b"2"})
    when = f"@{plain.json('log', 'a')[0]['seq']}"
    fs.rm("a", recursive=True)
    past = fsspec.filesystem("bvfs", vault=plain.vault, at=when)
    assert past.cat("a/*") == {"/a/one": b"1", "/a/two": b"2"}
    for change in (past.touch, past.rm, lambda path: past.mv(path, "b")):
        with pytest.raises(OSError) as refusal:
            change("a/one")
        assert refusal.value.errno == errno.EROFS
    fs.copy(f".bvfs/at/{when}/a", "b", recursive=True)
    assert fs.find("/") == ["/b/one", "/b/two"]


def test_an_open_file_reads_one_version_at_any_offset(fs):
    data = noise(1, 3 * MIB)
    fs.pipe("big", data)
    with fs.open("big", block_size=1000) as file:
        assert pickle.loads(pickle.dumps(file)).read(5) == data[:5]
        fs.pipe("big", b"short")
        for offset in (2 * MIB + 1, 0, 3 * MIB - 10, 4 * MIB):
            file.seek(offset)
            assert file.read(MIB) == data[offset : offset + MIB]


def test_a_write_is_one_version_and_a_failed_transaction_none(fs, plain):
    with fs.open("log", "wb", block_size=4) as file:
        file.write(b"first ")
        file.write(b"line\n")
        assert not fs.exists("log")
    with fs.open("log", "a") as file:
        file.write("second\n")
    with pytest.raises(ZeroDivisionError), fs.transaction:
        fs.pipe("log", b"lost")
        raise ZeroDivisionError
    with fs.transaction:
        fs.pipe("other", b"kept")
    fs.mv("log", "logs/")
    assert fs.cat(["logs/log", "other"]) == {
        "/logs/log": b"first line\nsecond\n",
        "/other": b"kept",
    }
    assert [each["size"] for each in plain.json("log", "logs/log")] == [18, 11]


def test_appending_does_not_read_the_file(fs, monkeypatch):
    fs.pipe("log", old := noise(1, 3 * MIB))
    with monkeypatch.context() as patch:
        patch.delattr(Reader, "stream")
        for more in (b"line\n", b""):
            with fs.open("log", "ab") as file:
                file.write(more)
    assert fs.cat("log") == old + b"line\n"


@pytest.mark.parametrize("size", [16 * MIB, 16 * MIB + 1])
def test_a_long_append_is_one_version(fs, plain, size):
    fs.pipe("log", b"start")
    with fs.open("log", "ab") as file:
        file.write(more := noise(1, size))
    assert sha256(fs.cat("log")).digest() == sha256(b"start" + more).digest()
    assert [each["size"] for each in plain.json("log", "log")] == [5 + size, 5]


def test_refusals_are_the_usual_errors_and_change_nothing(fs):
    fs.pipe("folder/file", b"data")
    for kind, call in [
        (FileNotFoundError, lambda: fs.cat_file("absent")),
        (FileNotFoundError, lambda: fs.rm("absent")),
        (FileNotFoundError, lambda: fs.mkdir("a/b", create_parents=False)),
        (FileExistsError, lambda: fs.mkdir("folder")),
        (FileExistsError, lambda: fs.makedirs("folder/file", exist_ok=True)),
        (IsADirectoryError, lambda: fs.open("folder")),
        (IsADirectoryError, lambda: fs.open("folder", "wb")),
        (NotADirectoryError, lambda: fs.open("folder/file/below", "wb")),
        (NotADirectoryError, lambda: fs.rmdir("folder/file")),
        (PermissionError, lambda: fs.touch(".bvfs")),
        (OSError, lambda: fs.rm("folder")),
        (OSError, lambda: fs.mv("folder", "folder/a/b")),
        (OSError, lambda: fs.cat_file("../outside")),
    ]:
        with pytest.raises(kind):
            call()
    assert fs.find("/", withdirs=True) == ["/", "/folder", "/folder/file"]


def test_threads_write_side_by_side_into_new_folders(fs):
    def work(number):
        fs.pipe(f"out/{number // 4}/part{number}", b"%d" % number)
        with fs.open("out/all", "ab") as file:
            file.write(b"x")
        return fs.cat(f"out/{number // 4}/part{number}")

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(work, range(16))) == [b"%d" % number for number in range(16)]
    assert fs.cat("out/all") == b"x" * 16


def test_open_files_outlast_mounting_and_paths_in_the_mount_work(unmounted):
    create_vault(VaultFolder(unmounted.vault))
    fs = fsspec.filesystem("bvfs", vault=unmounted.vault)
    fs.pipe("folder/old", b"old")
    with fs.open("folder/old") as reading, fs.open("new", "wb") as writing:
        writing.write(b"new")
        top = unmounted.mount().path
        assert reading.read() == b"old"
    assert (top / "new").read_bytes() == b"new"
    (top / "folder/old").write_bytes(b"saved")
    os.symlink("folder", top / "link")
    with fsspec.open(f"bvfs://{top}/link/old") as file:
        assert file.read() == b"saved"
    fs.rm("link", recursive=True)
    assert fs.find("/") == ["/folder/old", "/new"]


def locks_on(vault):
    """This process's POSIX locks on the catalog's files."""
    inodes = {str(each.stat().st_ino) for each in vault.glob("catalog.db*")}
    held = [line.split() for line in Path("/proc/locks").read_text().splitlines()]
    own = [each[5].split(":")[2] for each in held if each[4] == str(os.getpid())]
    return inodes.intersection(own)


def test_no_copy_opens_the_vaults_own_files(tmp_path):
    create_vault(vault := VaultFolder((home := tmp_path / "home") / "vault"))
    (home / "letter").write_text("Dear")
    (home / "soft").symlink_to(vault.catalog)
    os.link(vault.catalog, home / "hard")
    fs = fsspec.filesystem("bvfs", vault=vault.path)
    with open_session(vault) as session:
        session.holder()
        assert len(before := locks_on(vault.path)) == 2
        fs.put(str(home), "copy", recursive=True)
        assert fs.find("/", withdirs=True) == ["/", "/copy", "/copy/letter"]
        for own in vault.catalog, home / "soft", home / "hard":
            for call in (
                partial(fs.put, str(own), "x"),
                partial(fs.put, [own], ["x"]),
                partial(fs.put_file, own, "x"),
                partial(fs.get, "copy/letter", str(own)),
            ):
                with pytest.raises(OSError, match="vault's own folder"):
                    call()
        assert locks_on(vault.path) == before


def test_changes_are_one_activity_until_a_pause(plain, monkeypatch):
    fs = fsspec.filesystem("bvfs", vault=plain.vault)
    for name, pause in ("a", -1), ("b", 3600), ("c", -1):
        monkeypatch.setattr("bvfs.agents.fsspec.urls._PAUSE_SECONDS", pause)
        fs.pipe(name, b"1")
    found = [(each["program"], each["paths"]) for each in plain.json("timeline")]
    assert found == [("fsspec", ["c"]), ("fsspec", ["a", "b"])]
