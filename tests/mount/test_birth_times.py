import time

from tests.mounts import Mount, run

FACTS = "%i %f %h %u %g %s %b %o %t %T %.9X %.9Y %.9Z"


def births(top, *paths):
    return list(map(float, run("stat", "-c", "%.9W", *paths, cwd=top).stdout.split()))


def test_a_birth_time_never_changes(mount, folder):
    before = time.time()
    mount.shell("mkdir d; echo 1 > d/file; ln -s file d/link; mkfifo fifo")
    born = births(mount.path, "d", "d/file", "d/link")
    assert before - 0.02 < born[0] <= born[1] <= born[2] <= time.time()
    assert born[1] <= (mount.path / "d/file").stat().st_mtime
    assert 0 < births(mount.path, ".")[0] <= born[0]
    mount.shell("sleep 0.02; echo 2 >> d/file; touch -d 1960-01-01 d/file; mv d e")
    mount.shell("bvfs snapshot create s")
    facts = mount.shell(f"stat -c '{FACTS}' e e/* fifo")
    mount.remount()
    assert mount.shell(f"stat -c '{FACTS}%.0W' e e/* fifo | sed -E 's/.{{10}}$//'") == facts
    paths = "e", "e/file", "e/link"
    assert births(mount.path, *paths) == births(mount.path / ".bvfs/snapshots/s", *paths) == born
    past = Mount(folder / "past", mount.vault).mount("--at", "s")
    try:
        assert births(past.path, *paths) == born
    finally:
        past.abandon()


def test_every_device_has_the_same_birth_times(mount_replica):
    one = mount_replica("one")
    one.shell("mkdir d; echo 1 > d/file; bvfs sync")
    two = mount_replica("two")
    born = births(one.path, ".", "d", "d/file")
    assert births(two.path, ".", "d", "d/file") == born and all(born)
