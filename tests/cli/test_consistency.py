"""Commands beside a mount that replaces, prunes and collects between their queries."""

import json
import stat
import time
from itertools import count

from bvfs.catalog.sqlite.connection import CatalogReader
from bvfs.control.session import open_session
from bvfs.folder.layout import VaultFolder
from bvfs.model.ids import new_id
from bvfs.model.operations import Make, Unlink
from bvfs.namespace import paths
from bvfs.namespace.plans.pruning import Policy, planning
from tests.mounts import bvfs_here

NAMES = b"a", b"b", b"c"
INTERRUPTIONS = 4


def replace_all(mount, size):
    """In one commit, /d gets new files of this size. The old ones are then erased."""
    with open_session(VaultFolder(mount.vault)) as session:
        session.settle()
        rows, now = session.rows, time.time_ns()
        top, content = paths.require(rows, b"/d").id, session.store([(0, b"x" * size)])
        session.apply(
            [Unlink(now, node.id, top, name) for name, node in paths.children(rows, top)]
            + [Make(now, new_id(), top, n, stat.S_IFREG, 0, 0, content=content) for n in NAMES]
        )
        with planning(rows, b"/d", Policy(keep=1)) as plan:
            session.apply(list(plan.operations(now)))


def one_size(answer):
    return len(answer) == len(NAMES) and len({each["size"] for each in answer}) == 1


COMMANDS = {
    "ls d": one_size,
    "stats d": lambda answer: answer["files"] == 3 and answer["logical_bytes"] % 3 == 0,
    "check --data .": lambda answer: answer["ok"],
    "log d/a": lambda answer: len(answer) == 1,
    "log d": lambda answer: answer,
    "trash list d": lambda answer: answer == [],
    "diff d --from @2": lambda answer: len(answer) == 3,
    "prune d --keep 1": lambda answer: answer["versions"] == 0,
    "trash purge d": lambda answer: answer["files"] == 0,
    "restore d --at now --dry-run": lambda answer: answer,
    "merge fork --dry-run": lambda answer: not answer["conflicts"],
    "cp d copy --dry-run": lambda answer: answer,
    "rm d --dry-run": lambda answer: answer["removed"] == 4,
    "find d --type file": lambda answer: len(answer) == 3,
}


def test_commands_read_one_commit_beside_a_busy_mount(mount, monkeypatch):
    (mount.path / "d").mkdir()
    sizes, query = count(1), CatalogReader.query
    replace_all(mount, next(sizes))
    bvfs_here("fork", mount.path / "d", mount.path / "fork")
    monkeypatch.chdir(mount.path)
    asked, due, busy = [], (), []

    def interrupted(rows, sql, *bindings):
        if not busy:
            asked.append(sql)
            if len(asked) in due:
                busy.append(True)
                replace_all(mount, next(sizes))
                if command.startswith("check"):  # Beside the others, it would wait for the log.
                    mount.json("gc", mount.path, "--grace", "0")
                busy.clear()
        return query(rows, sql, *bindings)

    monkeypatch.setattr(CatalogReader, "query", interrupted)
    for command, is_right in COMMANDS.items():
        due = ()
        for _ in "alone", "interrupted":
            asked.clear()
            answer = json.loads(bvfs_here(*command.split(), "--json").stdout)
            assert is_right(answer), (command, answer)
            due = range(len(asked), 0, -max(len(asked) // INTERRUPTIONS, 1))
    monkeypatch.undo()
    assert next(sizes) > INTERRUPTIONS * len(COMMANDS) // 2
