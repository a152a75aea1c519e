"""What each kind of work adds to the store."""

import hashlib
import os
import sqlite3
from contextlib import closing, contextmanager

from tests.mounts import GIB, KIB, MIB, noise, run


@contextmanager
def adding_under(limit, mount):
    before = mount.store_bytes()
    yield
    assert mount.store_bytes() - before < limit


def digest(path):
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha1").digest()


def test_copies_shifts_and_edits_of_a_big_file_add_little(mount):
    data = bytearray().join(noise(part, MIB) for part in range(256))
    (mount.path / "first").write_bytes(data)
    assert mount.store_bytes() >= 256 * MIB
    expected = {"first": hashlib.sha1(data).digest()}
    with adding_under(MIB, mount):
        run("cp", mount.path / "first", mount.path / "copy")
    with adding_under(9 * MIB, mount):
        (mount.path / "shifted").write_bytes(b"x" + data)
    expected["shifted"] = hashlib.sha1(b"x" + data).digest()
    edit, offset = noise("edit", 4 * KIB), 100 * MIB + 123
    with adding_under(MIB, mount), open(mount.path / "copy", "r+b") as file:
        os.pwrite(file.fileno(), edit, offset)
    data[offset : offset + len(edit)] = edit
    expected["copy"] = hashlib.sha1(data).digest()
    mount.remount()
    assert {path.name: digest(path) for path in mount.path.iterdir()} == expected


def test_five_thousand_appends_add_under_two_mebibytes(mount):
    lines = "".join(f"{noise(number, 20).hex()}\n" for number in range(5000))
    with adding_under(2 * MIB, mount):
        script = 'while read -r line; do echo "$line" >> log; done'
        run("bash", "-ec", script, input=lines, cwd=mount.path)
    mount.remount()
    assert (mount.path / "log").read_text() == lines


def test_a_sparse_file_of_100_gibibytes_adds_under_a_mebibyte(mount):
    with adding_under(MIB, mount), open(mount.path / "sparse", "wb") as file:
        file.truncate(100 * GIB)
        os.pwrite(file.fileno(), b"middle", 50 * GIB)
    mount.remount()
    with open(mount.path / "sparse", "rb") as file:
        assert os.fstat(file.fileno()).st_size == 100 * GIB
        assert os.pread(file.fileno(), 8, 50 * GIB - 1) == b"\0middle\0"


def test_a_move_adds_no_chunk(mount):
    data = noise(0, 8 * MIB)
    (mount.path / "old").mkdir()
    (mount.path / "old/file").write_bytes(data)
    mount.sync()
    before = mount.json("stats", mount.path)
    assert before["chunks"] > 0
    (mount.path / "old").rename(mount.path / "new")
    (mount.path / "new/file").rename(mount.path / "moved")
    mount.sync()
    after = mount.json("stats", mount.path)
    assert (after["chunks"], after["packs"]) == (before["chunks"], before["packs"])
    assert (mount.path / "moved").read_bytes() == data


def test_a_thousand_sqlite_transactions_make_a_handful_of_versions(mount):
    path = mount.path / "data.db"
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        database.execute("create table numbers (number)")
        for number in range(1000):
            database.execute("insert into numbers values (?)", (number,))
    assert 1 <= len(mount.json("log", path)) <= 5
    mount.remount()
    with closing(sqlite3.connect(path)) as database:
        assert database.execute("select count(*) from numbers").fetchone() == (1000,)
