"""Processes that make file-system calls as other users."""

import errno
import multiprocessing
import os
from collections import defaultdict
from contextlib import contextmanager
from typing import NamedTuple

from tests.mount.programs import calls


class User(NamedTuple):
    name: str
    uid: int
    gid: int
    groups: tuple[int, ...] = ()

    def __repr__(self):
        return self.name


class Failed(NamedTuple):
    errno: str


TEAM = 61100
ROOT = User("ROOT", 0, 0)
OWNER = User("OWNER", 61001, 61001, (TEAM,))
MEMBER = User("MEMBER", 61002, 61002, (TEAM,))
OTHER = User("OTHER", 61003, 61003)
USERS = (ROOT, OWNER, MEMBER, OTHER)


def serve(user, connection):
    os.setgroups(user.groups)
    os.setgid(user.gid)
    os.setuid(user.uid)
    handles = defaultdict(dict)
    while True:
        folder, call, args = connection.recv()
        if call is None:
            for slots in handles.values():
                for fd in slots.values():
                    os.closerange(fd, fd + 1)  # Unlike `close`, it does not mind a dead mount.
            handles.clear()
            connection.send(None)
            continue
        calls.handles = handles[folder]
        try:
            os.chdir(folder)
            result = call(*args)
        except OSError as error:
            result = Failed(errno.errorcode.get(error.errno, str(error)))
        os.chdir("/")
        connection.send(result)


class Worker:
    def __init__(self, user):
        context = multiprocessing.get_context("fork")
        self._connection, theirs = context.Pipe()
        self._process = context.Process(target=serve, args=(user, theirs), daemon=True)
        self._process.start()
        theirs.close()

    def call(self, folder, call, *args):
        """The call's result, or `Failed` with its errno."""
        self._connection.send((folder, call, args))
        assert self._connection.poll(30), f"{call} with {args} hangs in {folder}"
        return self._connection.recv()

    def close_files(self):
        self.call(None, None)

    def stop(self):
        self._process.kill()
        self._process.join(5)
        self._connection.close()


@contextmanager
def workers():
    """A process for each of `USERS`."""
    started = {user: Worker(user) for user in USERS}
    try:
        yield started
    finally:
        for worker in started.values():
            worker.stop()
