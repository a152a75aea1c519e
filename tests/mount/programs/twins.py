"""Make each call on a local folder and on the mount, and compare all that came of it."""

import tempfile
import time
from pathlib import Path

from tests.mount.programs import calls
from tests.mount.programs.trees import TIMES, assert_same, record
from tests.mounts import bvfs_here, run

CLOCK_REALTIME_COARSE = 5
DAY = 86400 * 10**9


def wait_for_next_tick():
    """A disk stamps files by a coarse clock, so two calls in one tick would look like one."""
    now = time.time_ns()
    while time.clock_gettime_ns(CLOCK_REALTIME_COARSE) <= now:
        time.sleep(0.001)


def comparable(before, after, call):
    """A record with its inode numbers and clock readings told relative to the one before."""
    earlier = {before[path]["inode"]: path for path in sorted(before)}
    linked = {after[path]["inode"]: path for path in sorted(after)}
    tree = {}
    for path, facts in after.items():
        told = tree[path] = {k: v for k, v in facts.items() if k not in ("inode", *TIMES)}
        told["same inode as"] = linked[facts["inode"]]
        told["inode came from"] = earlier.get(facts["inode"])
        for key in ("mtime", "ctime"):
            told[key] = "recent" if abs(facts[key] - time.time_ns()) < DAY else facts[key]
        if old := before.get(told["inode came from"]):
            told["mtime moved"] = facts["mtime"] != old["mtime"]
            # File systems differ on whether an xattr call that changes nothing moves ctime.
            idle = call in (calls.setxattr, calls.removexattr) and all(
                facts[key] == old[key] for key in ("xattrs", "mode")
            )
            told["ctime moved"] = None if idle else facts["ctime"] != old["ctime"]
    return tree


class Twins:
    """Two new folders that every user may write, one in `local` and one in the mount."""

    def __init__(self, local, mount, workers):
        self.mount, self.workers = mount, workers
        self.folders = [Path(tempfile.mkdtemp(dir=parent)) for parent in (local, mount.path)]
        for folder in self.folders:
            folder.chmod(0o777)
        for worker in workers.values():
            worker.call("/", calls.umask, 0o022)
        self.records = [record(folder) for folder in self.folders]

    @property
    def tree(self):
        """The record of the local folder."""
        return self.records[0]

    def call(self, user, call, *args):
        """Returns the result that both sides gave."""
        step = f"{user} {call.__name__}{args!r:.600}"
        wait_for_next_tick()
        expected, found = (self.workers[user].call(f, call, *args) for f in self.folders)
        named = {a: self.tree[a] for a in args if isinstance(a, bytes) and a in self.tree}
        assert found == expected, f"{step} gave {found!r}, not {expected!r}; before: {named}"
        self._compare(f"after {step} gave {expected!r}; before: {named}", call, self.records)
        return expected

    def close_files(self):
        """Close what the users hold, then read every file afresh."""
        for worker in self.workers.values():
            worker.close_files()
        self._compare("after closing every file", None, [None, None])

    def remount(self):
        self.close_files()
        self.mount.remount()
        assert_same(self.records[1], record(self.folders[1]), "after a remount")

    def crash(self):
        """Kill the daemon once all is synced, while the users still hold their files."""
        run("sync", "-f", self.mount.path)
        self.mount.kill()
        for worker in self.workers.values():
            worker.close_files()
        self.mount.abandon()
        self.mount.mount(*self.mount.flags)
        assert_same(self.records[1], record(self.folders[1]), "after a crash")

    def prune(self):
        """Free all but the present, while the users still hold their files."""
        bvfs_here("prune", self.mount.path, "--keep", 1, "--yes")
        bvfs_here("gc", self.mount.path, "--grace", 0)
        self._compare("after a prune", None, [None, None])

    def _compare(self, when, call, known):
        before, self.records = self.records, list(map(record, self.folders, known))
        expected, found = map(comparable, before, self.records, [call, call])
        assert_same(expected, found, when)
