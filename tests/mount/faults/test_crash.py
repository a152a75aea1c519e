"""SIGKILL the daemon under load. BVFS_TEST_SEED and BVFS_TEST_SCALE pick other and more moments."""

import multiprocessing
import random
import time
from contextlib import contextmanager

import pytest

from tests.mount.loads import SYNCED, UNSYNCED, perform
from tests.mount.programs.trees import assert_same, record
from tests.mounts import SCALE, SEED, WATCHDOG_SECONDS, eventually

pytestmark = pytest.mark.timeout(WATCHDOG_SECONDS + 20)


@contextmanager
def running(loads, logs):
    context = multiprocessing.get_context("fork")
    processes = [context.Process(target=perform, args=x) for x in zip(loads, logs, strict=True)]
    for process in processes:
        process.start()
    try:
        yield processes
    finally:
        for process in processes:
            process.kill()
            process.join(5)


def crash(mount, name, kinds, seconds):
    """Run loads in a new folder, kill the daemon, mount again, and verify each load."""
    print(f"BVFS_TEST_SEED={SEED}: crash {name} comes after {seconds:.3f} seconds")
    loads = [kind(mount.path / name / kind.__name__, (SEED, name, kind.__name__)) for kind in kinds]
    logs = [mount.path.parent / f"{name}-{kind.__name__}.log" for kind in kinds]
    for load, log in zip(loads, logs, strict=True):
        load.folder.mkdir(parents=True)
        load.prepare()
        log.touch()
    mount.sync()
    with running(loads, logs) as processes:
        eventually(lambda: all(log.stat().st_size for log in logs), "a first step of each load")
        time.sleep(seconds)
        assert all(process.is_alive() for process in processes), "a load failed before the crash"
        killed_at = time.monotonic()
        mount.kill()
    mount.mount()
    for load, log in zip(loads, logs, strict=True):
        times = [float(line) for line in log.read_text().splitlines()]
        settled = sum(finished < killed_at - 2 for finished in times)
        print(f"{type(load).__name__}: {len(times)} steps, {settled} of them two seconds before")
        load.verify(len(times), settled)


# One load's fsync commits the work of all, so the two-second promise needs a run with none.
@pytest.mark.parametrize(
    ("kinds", "crashes", "seconds"),
    [(SYNCED + UNSYNCED, 5, (0, 2.5)), (UNSYNCED, 2, (2.2, 3.5))],
    ids=["with_fsync", "without_fsync"],
)
def test_durable_after_sigkill(mount, kinds, crashes, seconds):
    dice, recovered = random.Random(SEED), {}
    for name in map(str, range(max(1, round(crashes * SCALE)))):
        crash(mount, name, kinds, dice.uniform(*seconds))
        recovered[name] = record(mount.path / name)
        mount.sync()
    for name, tree in recovered.items():
        assert_same(tree, record(mount.path / name), f"crash {name}, after the later ones")


def test_durable_when_a_mount_goes_quiet_before_sigkill(mount):
    (mount.path / "file").write_bytes(b"closed")
    time.sleep(2)
    for _ in ("the crash", "another, straight after recovery"):
        mount.kill()
        mount.mount()
    assert (mount.path / "file").read_bytes() == b"closed"
