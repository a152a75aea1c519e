"""What every fixture holds: one of each thing that a vault stores, made through a mount."""

import hashlib
import os
import stat
import struct
from contextlib import ExitStack, contextmanager, suppress

from tests.mounts import KIB, MIB, bvfs, bvfs_here, noise
from tests.release.survey import TOP

SUSPECT = "suspect"
SECOND = 10**9
ACL = struct.pack("<I", 2) + b"".join(
    struct.pack("<HHi", *entry)
    for entry in [(1, 6, -1), (2, 4, 1234), (4, 4, -1), (16, 4, -1), (32, 0, -1)]
)


def fill(mount):
    top = mount.path / TOP
    (top / "project").mkdir(parents=True)
    bvfs_here("config", mount.path, "indexing", "manual")
    _contents(top)
    _names_and_attributes(top)
    _labels(top)
    _past(top)
    _forks(top)
    bvfs_here("index", top)
    bvfs_here("gc", top)
    mount.sync()
    # So that the store has a segment after its checkpoint.
    (top / "last").write_text("after the checkpoint\n")
    mount.sync()


@contextmanager
def quarantine(vault):
    """For a new vault. Meanwhile a chunk is damaged. Its pack is put back, and its row stays."""
    bvfs("put", "-", SUSPECT, "--vault", vault, input="in quarantine\n")
    (pack,) = vault.glob("store/packs/*/*")
    pack.write_bytes(rotten(sound := pack.read_bytes()))
    assert SUSPECT in bvfs_here("check", "--data", "--vault", vault, check=False).stdout
    yield
    pack.write_bytes(sound)


def clock_ahead(vault):
    """For a vault that is not mounted. The next change finds that the clock has gone back."""
    ahead = {"prefix": ("faketime", "-f", "+400d"), "env": {"DONT_FAKE_MONOTONIC": "1"}}
    bvfs("put", "-", "ahead", "--vault", vault, input="dated a year ahead\n", **ahead)


def rotten(pack):
    """With a bit of its first chunk flipped."""
    return pack[:12] + bytes([pack[12] ^ 1]) + pack[13:]


def _contents(top):
    (top / "empty").touch()
    (top / "noise").write_bytes(noise("noise", 3 * KIB))
    (top / "equal").write_bytes(noise("noise", 3 * KIB))
    (top / "long").write_bytes(b"one line of very many\n" * (MIB // 4))
    with open(top / "long", "r+b") as file:
        file.seek(MIB)
        file.write(b"an edit in place")
    with open(top / "sparse", "wb") as file:  # It has more runs than a root page holds.
        for island in range(24):
            file.seek(island * 256 * KIB)
            file.write(b"island %d" % island)
        file.truncate(8 * MIB)


def _names_and_attributes(top):
    (top / "linked").write_text("one node, two names\n")
    os.link(top / "linked", top / "project/linked too")
    (top / "symlink").symlink_to("project/../linked")
    os.mkfifo(top / "fifo")
    os.mknod(top / "device", stat.S_IFCHR | 0o600, os.makedev(1, 3))
    (top / os.fsdecode(b"caf\xe9 \xe2\x98\x83\n")).write_text("an odd name\n")
    (owned := top / "owned").write_text("with attributes\n")
    os.setxattr(owned, "user.gone", b"soon")
    os.setxattr(owned, "user.bytes", b"\0\xff")
    os.removexattr(owned, "user.gone")
    os.setxattr(owned, "system.posix_acl_access", ACL)
    os.chown(owned, 1234, 5678)
    os.utime(owned, ns=(-SECOND - 1, 10**10 * SECOND + 1))  # 1969, and past 64 bits.
    (top / "noise").chmod(0o4751)


def _labels(top):
    (notes := top / "notes.md").write_text("The first draft, on [[plan]].\n")
    (top / "project/plan.md").write_text("one\ntwo\nthree\nfour\nfive\n")
    bvfs_here("tag", "add", notes, "draft", "old", "--color", "red")
    bvfs_here("tag", "remove", notes, "old")
    bvfs_here("meta", "set", notes, "pages=12", "place=Zürich")
    bvfs_here("link", "add", notes, top / "owned", "--relation", "cites")
    bvfs_here("chat", "append", "trip", "Where to?", top)
    bvfs_here("chat", "append", "trip", "Lisbon.", top, "--role", "assistant", "--data", "[1]")


def _past(top):
    notes = top / "notes.md"
    bvfs_here("snapshot", "create", "first", top)
    notes.write_text("The second draft, on [[plan]].\n")
    notes.rename(top / "notes.md~")
    notes.write_text("The third draft, on [[plan]], saved as an editor does.\n")
    (top / "notes.md~").unlink()
    (top / "equal").rename(top / "project/moved")
    bvfs("put", "-", top / "annotated", "--app-data", '{"by": "a program"}', input="with data\n")
    bvfs_here("snapshot", "create", "dropped", top)
    bvfs_here("snapshot", "delete", "dropped", top)
    for number in range(3):
        (top / "pruned").write_text(f"version {number}\n")
    (top / "forgotten").write_text("its first version\n")
    bvfs_here("snapshot", "create", "before the forgotten", top)
    (top / "forgotten").unlink()
    bvfs("put", "-", top / "forgotten", input="replaced, and then forgotten\n")
    (top / "forgotten").unlink()
    (top / "forgotten").write_text("its third version\n")
    bvfs_here("prune", top / "forgotten", "--keep", 1)
    bvfs_here("prune", top / "pruned", "--keep", 1)
    for name in "purged", "trashed":
        (top / name).write_text(f"soon {name}\n")
        (top / name).unlink()
        if name == "purged":  # Or else all its rows would be forgotten.
            (top / name).write_text("soon purged, but in a snapshot\n")
            bvfs_here("snapshot", "create", "before the purge", top)
            (top / name).unlink()
    bvfs_here("trash", "purge", top / "purged")


def _forks(top):
    bvfs_here("fork", top / "project", top / "fork")
    (top / "fork/plan.md").write_text("ONE\ntwo\nthree\nfour\nfive\n")
    bvfs_here("merge", top / "fork")
    (top / "fork/plan.md").write_text("ONE\ntwo\nthree\nfour\nFIVE\n")
    (top / "project/plan.md").write_text("ONE\ntwo\n3\nfour\nfive\n")


def crash(mount):
    """Kill the daemon with work that is synced and unsealed. Gives each such file's hash."""
    written = {"closed": b"in an open pack\n", "edited": b"the last version\n"}
    for name, data in written.items():
        (mount.path / name).write_bytes(data)
    unsealed = {
        "edited": b"THE",  # In the row, over a base.
        "spilled": b"in a spool file\n" * 8 * KIB,
        "streamed": b"already in chunks\n" * 2 * MIB,
    }
    with suppress(OSError), ExitStack() as files:  # Closing fails on a dead mount.
        for name, data in unsealed.items():
            fd = os.open(mount.path / name, os.O_WRONLY | os.O_CREAT, 0o644)
            files.callback(os.close, fd)
            assert os.write(fd, data) == len(data)
            os.fsync(fd)
            written[name] = data + written.get(name, b"")[len(data) :]
        mount.kill()
    assert mount.daemon is None
    return {name: hashlib.sha256(data).hexdigest() for name, data in written.items()}
