import json
import subprocess
import sys

from tests.mounts import environment


def test_watch_prints_changes_as_they_are_committed(mount):
    mount.shell("mkdir d; echo 1 >d/before")
    command = [sys.executable, "-m", "bvfs", "watch", mount.path / "d", "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=environment(), text=True, **pipes) as watcher:
        try:
            assert "Watching" in watcher.stderr.readline()
            mount.shell("echo 1 >outside; mv d/before d/after; mv outside d/in")
            events = [json.loads(watcher.stdout.readline()) for _ in range(2)]
            watcher.stdout.close()
            assert watcher.wait(20) == 0
        finally:
            watcher.kill()
    assert [(e["change"], e["path"]) for e in events] == [("renamed", "after"), ("added", "in")]
