"""The workloads, in the order that they run in one folder."""

from collections.abc import Collection
from dataclasses import dataclass


@dataclass(frozen=True)
class Workload:
    script: str  # For `Inputs.shell`.
    needs: str | None = None  # The earlier workload whose files it uses.
    cold: bool = False  # Whether the kernel's caches are dropped first.
    setup: str | None = None  # Runs first, and is not timed.


_GREP = "grep -r zq_absent_qz tree; test $? = 1"
_RSYNC = 'rsync -a "$IN/tree/" copy/'

# The ten that the goals and the geometric means cover.
EVERYDAY = {
    "untar": Workload('tar xf "$IN/tree.tar"'),
    "ls": Workload("ls -lR tree >/dev/null", "untar"),
    "grep_cold": Workload(_GREP, "untar", cold=True),
    "grep_warm": Workload(_GREP, "grep_cold"),
    "rsync": Workload(_RSYNC),
    "rsync_noop": Workload(_RSYNC, "rsync"),
    "git": Workload(
        "cd tree/include && git init -q && git add -A && git status -s >/dev/null", "untar"
    ),
    "write": Workload('dd if="$IN/big" of=big bs=1M conv=fsync status=none'),
    "read_cold": Workload("dd if=big of=/dev/null bs=1M status=none", "write", cold=True),
    "rm": Workload("rm -rf copy", "rsync"),
}

EXTRA = {
    "read_parallel": Workload(
        "seq 0 128 384 | xargs -P4 -I@ dd if=big of=/dev/null bs=1M skip=@ count=128 status=none",
        "write",
        cold=True,
    ),
    "read_random": Workload("probe random-reads big 5000", "write", cold=True),
    "sqlite": Workload(
        "{ echo 'create table t(n, data);';"
        " seq -f 'insert into t values(%g, randomblob(200));' 1000; } | sqlite3 -bail commits.db"
    ),
}

# What developers wait for. `projects.py` makes the two projects.
EXTRA |= {
    "git_status": Workload(
        'cd clean && for _ in 1 2 3 4 5; do test -z "$(git status -s)" || exit; done',
        # Git reads a file again as long as it is no older than the index.
        setup='mkdir clean && cd clean && tar xf "$IN/tree.tar" && git init -q && git add -A'
        " && git -c user.name=bench -c user.email=bench@localhost -c gc.auto=0 commit -qm all"
        " && sleep 1 && git status -s",
    ),
    "npm_ci": Workload(
        'cd app && npm ci --offline --cache "$IN/projects/npm-cache" --logs-max 0'
        " --no-audit --no-fund --no-update-notifier",
        setup='cp -r "$IN/projects/app" .',
    ),
    "build": Workload("make -s -j4 -C program", setup='cp -r "$IN/projects/program" .'),
}

WORKLOADS = EVERYDAY | EXTRA
GROUPS = {"ten": list(EVERYDAY), "developer": ["git_status", "npm_ci", "build"]}


def with_needs(names: Collection[str]) -> list[str]:
    """These workloads and those whose files they use, in running order."""
    wanted = set(names)
    for name, workload in reversed(WORKLOADS.items()):
        if name in wanted and workload.needs:
            wanted.add(workload.needs)
    return [name for name in WORKLOADS if name in wanted]
