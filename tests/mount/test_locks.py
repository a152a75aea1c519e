"""A replica's lock table, beside the kernel's own on the local disk."""

import errno
import json
import os
import random
import select
import signal
import subprocess
import sys
from contextlib import ExitStack

import pytest

from tests.mounts import SCALE, SEED

PROGRAM = """
import fcntl, json, os, signal, struct, sys
from fcntl import *
def stop(*_):
    raise OSError(4, "")
signal.signal(signal.SIGINT, stop)
fds = {}
def reopen(slot, path):
    if slot in fds:
        os.close(fds[slot])
    fds[slot] = os.open(path, os.O_RDWR | os.O_CREAT)
def lock(slot, command, kind, start=0, length=0):
    found = fcntl(fds[slot], command, struct.pack("hhqqi4x", kind, 0, start, length, 0))
    return struct.unpack("hhqqi4x", found)
for line in sys.stdin:
    try:
        print(json.dumps(eval(line)), flush=True)
    except OSError as error:
        print(error.errno, flush=True)
"""


class Program:
    def __init__(self, stack, folder):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        process = subprocess.Popen([sys.executable, "-ISc", PROGRAM], **pipes, bufsize=0)
        self.process, self.path = stack.enter_context(process), str(folder / "file")
        stack.callback(process.kill)
        for slot in range(2):
            self(f"reopen({slot}, PATH)")

    def begin(self, call):
        self.process.stdin.write(call.replace("PATH", repr(self.path)).encode() + b"\n")

    def waits(self, seconds=0.2):
        return not select.select([self.process.stdout], [], [], seconds)[0]

    def result(self):
        assert not self.waits(20)
        return json.loads(self.process.stdout.readline())

    def __call__(self, call):
        self.begin(call)
        return self.result()


@pytest.fixture
def replica(mount_replica):
    return mount_replica("one")


@pytest.fixture
def programs(replica):
    with ExitStack() as stack:
        yield lambda count, folder=replica.path: [Program(stack, folder) for _ in range(count)]


def random_call(rng):
    slot, span = rng.randrange(2), f"{rng.randrange(12)}, {rng.randrange(5)}"
    kind, family = rng.choice(["F_RDLCK", "F_WRLCK"]), rng.choice(["F_", "F_", "F_OFD_"])
    return rng.choice(
        [
            *[f"lock({slot}, {family}SETLK, {kind}, {span})"] * 3,
            f"lock({slot}, {family}SETLK, F_UNLCK, {span})",
            f"lock({slot}, {family}GETLK, {kind}, {span})[0] == F_UNLCK",
            f"flock(fds[{slot}], LOCK_NB | {rng.choice(['LOCK_SH', 'LOCK_EX', 'LOCK_UN'])})",
            rng.choice([f"reopen({slot}, PATH)", f"os.close(os.dup(fds[{slot}]))"]),
        ]
    )


def test_random_calls_answer_as_on_the_local_disk(programs, tmp_path):
    rng, pairs = random.Random(SEED), list(zip(programs(3), programs(3, tmp_path), strict=True))
    for step in range(int(1500 * SCALE)):
        (ours, theirs), call = rng.choice(pairs), random_call(rng)
        assert ours(call) == theirs(call), f"{call} at step {step} of seed {SEED}"


def test_getlk_gives_the_holder_and_its_merged_range(programs):
    one, two = programs(2)
    for call in "F_WRLCK, 0, 5", "F_WRLCK, 5, 5", "F_UNLCK, 0, 2":
        one(f"lock(0, F_SETLK, {call})")
    assert two("lock(0, F_GETLK, F_RDLCK)")[2:] == [2, 8, one.process.pid]
    with open("/proc/locks") as kernels:
        assert f" {one.process.pid} " not in kernels.read()


def test_an_embedded_vault_leaves_locks_to_the_kernel(mount):
    with ExitStack() as stack, open("/proc/locks") as kernels:
        (one := Program(stack, mount.path))("lock(0, F_SETLK, F_WRLCK)")
        assert f" {one.process.pid} " in kernels.read()


def test_a_wait_ends_with_a_signal_or_with_the_holder(programs):
    for call in (
        "lock(0, F_SETLKW, F_WRLCK) and 0",
        "lock(0, F_OFD_SETLKW, F_WRLCK) and 0",
        "flock(fds[0], LOCK_EX) or 0",
    ):
        holder, interrupted, patient = programs(3)
        assert holder(call) == 0
        interrupted.begin(call)
        patient.begin(call)
        assert interrupted.waits() and patient.waits(0)
        interrupted.process.send_signal(signal.SIGINT)
        assert interrupted.result() == errno.EINTR
        holder.process.kill()
        assert patient.result() == 0
        patient("reopen(0, PATH)")


def test_a_deadlock_is_refused_and_a_wait_does_not_keep_the_daemon(programs, replica):
    one, two = programs(2)
    one("lock(0, F_SETLK, F_WRLCK, 0, 1)")
    two("lock(0, F_SETLK, F_WRLCK, 1, 1)")
    one.begin("lock(0, F_SETLKW, F_WRLCK, 1, 1)")
    assert one.waits()
    assert two("lock(0, F_SETLKW, F_WRLCK, 0, 1)") == errno.EDEADLK
    os.kill(replica.daemon.pid, signal.SIGTERM)
    assert one.result() == errno.ENOTCONN
    assert replica.daemon.has_ended(20)
    replica.kill()
