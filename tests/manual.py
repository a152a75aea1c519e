"""Following a page of the manual as a reader would, in a home folder of the test's own.

Every fenced block is an example, unless it is `text`, `json` or `mermaid`. To leave one out, put
`<!-- not run: THE REASON -->` on the line above it.
"""

import json
import os
import re
import signal
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from markdown_it import MarkdownIt

from bvfs.control.mounts import mount_table
from tests.mounts import REPOSITORY, Daemon, Mount, bvfs_here, run

PAGES = {
    page.stem: page for page in [REPOSITORY / "README.md", *sorted(REPOSITORY.glob("docs/*.md"))]
}
_ONLY_SHOWN = ("text", "json", "mermaid")
_EXCUSE = re.compile(r"<!-- not run: \S+ \S.* -->\s*", re.DOTALL)
# What would change this machine, or reach another. A path after --path is a server's.
_OUTSIDE = re.compile(
    r"""(?<!--path )(?<![^\s>"'=])/(?!dev/null)\w[^\s"']*"""
    r"|\b(?:https?|postgresql)://(?!(?:\S*@)?127\.0\.0\.1[:/])\S+"
    r"|(?<!\S)(?:apt|apt-get|docker|pip|pipx|sudo|systemctl|uv|vagrant|scripts/\w+)(?!\S)"
)
# A time, the time in a conflict copy's name, the end of a default vault's name, an activity's id,
# and the timeline's time of day.
_VARYING = (
    r"\d{4}-\d\d-\d\d(?:T[\d:]+[+-][\d:]+| \d{6})|(?<=-)[0-9a-f]{12}\b"
    r"|\b(?:[0-9a-f]{8}){1,2}\b|\b\d\d:\d\d:\d\d\b"
)
_PRELUDE = """\
trap 'jobs -p >>"$HOME/.jobs"' EXIT
diff() { command diff "$@" || [ $? = 1 ]; }
"""


class Block(NamedTuple):
    line: int
    heading: str
    language: str
    text: str
    excused: bool


def blocks(text):
    tokens, heading = MarkdownIt().parse(text), ""
    for before, token in zip([None, *tokens], tokens, strict=False):
        if before and before.type == "heading_open":
            heading = token.content
        elif token.type in ("fence", "code_block"):
            excused = bool(before and _EXCUSE.fullmatch(before.content))
            yield Block(token.map[0] + 1, heading, token.info.strip(), token.content, excused)


def examples(text):
    return [each for each in blocks(text) if not each.excused and each.language not in _ONLY_SHOWN]


class Reader:
    """Leaving `with` runs the examples that are left, then checks and ends what they started.

    Each example gets a shell of its own, in `cwd` and with `env`. `stand_ins` replaces the names
    that a reader would replace: those of the reader's own buckets, servers and folders. `varying`
    has patterns for the output that differs from run to run.
    """

    def __init__(self, page, folder):
        self.page, self.folder, self.left = page, folder, examples(page.read_text())
        self.home = self.cwd = folder / "you"
        self.home.mkdir()
        self.env = {name: None for name in os.environ if name.startswith(("XDG_", "BVFS_"))}
        self.env |= {"HOME": self.home, "XDG_RUNTIME_DIR": os.environ["XDG_RUNTIME_DIR"]}
        self.stand_ins = {"/home/you": self.home}
        self.varying = [_VARYING]
        self._jobs, self._mounts = {}, {}

    def __enter__(self):
        return self

    def __exit__(self, kind, error, traceback):
        with ExitStack() as stack:
            stack.callback(self._end_jobs)
            stack.callback(self.lose_mounts)
            if kind is None:
                while self.left:
                    self.follow()
                for point in self._points():
                    bvfs_here("check", point, "--data")
                    bvfs_here("umount", point)

    def follow(self, heading=None, *, given="", input=None):
        """Run the examples up to the next one under a heading. Returns what that one printed."""
        assert heading in (None, *(each.heading for each in self.left)), f"no example in {heading}"
        while heading not in (None, self.left[0].heading):
            self.run(self.left.pop(0))
        self.latest = self.left.pop(0)
        return self.run(self.latest, given, input)

    def run(self, example, given="", input=None):
        text = self._filled_in(example)
        if example.language == "python":
            script = given + "\n" + text
            return run(sys.executable, "-c", script, cwd=self.cwd, env=self.env).stdout
        if example.language == "sh":
            return self.shell(text, input)
        lines = self._steady(text).splitlines()
        typed = [line[2:] for line in text.splitlines() if line.startswith("$ ")]
        printed = self.shell("\n".join(["exec 2>&1", *typed]), input)
        shown = [line for line in lines if line[:2] != "$ "]
        where = f"{self.page.name}:{example.line}"
        assert self._steady(printed).splitlines() == shown, f"{where} printed this:\n{printed}"
        return printed

    def _steady(self, text):
        return re.sub("|".join(self.varying), "...", text)

    def _filled_in(self, example):
        names = "|".join(map(re.escape, sorted(self.stand_ins, key=len, reverse=True)))
        text = re.sub(
            rf"(?<![\w.~$-])(?:{names})(?![\w-])",
            lambda match: str(self.stand_ins[match[0]]),
            example.text,
        )
        where = f"{self.page.name}:{example.line}"
        advice = "Put `<!-- not run: THE REASON -->` above it, or"
        known = example.language in ("sh", "console", "python")
        assert known, f"{where} is in no language that can be run. {advice} call it `text`"
        found = _OUTSIDE.findall(re.sub(r"(^|\s)#.*", "", text))
        outside = [each for each in found if not each.startswith(str(self.folder))]
        assert not outside, f"{where} would use {outside}. {advice} give its test a stand-in"
        return text

    def shell(self, script, input=None):
        """Also for what a page takes to be there already."""
        try:
            line = "bash", "-eo", "pipefail", "-c", _PRELUDE + script
            return run(*line, cwd=self.cwd, env=self.env, input=input, timeout=200).stdout
        finally:
            self._watch()

    def mount(self, name="vault", *flags):
        """Mount a vault in the home folder, and enter it."""
        self.shell(" ".join([f"bvfs mount ~/{name}", *map(str, flags)]))
        self.cwd = self.home / name

    def lose_mounts(self):
        """End them as a crash of the machine would."""
        for point in self._points():
            self._mounts.setdefault(point, Mount(point, point))
        while self._mounts:
            self._mounts.popitem()[1].abandon()

    def _points(self):
        points = (Path(os.fsdecode(each.point)) for each in mount_table() if each.vault)
        return [point for point in points if point.is_relative_to(self.folder)]

    def _watch(self):
        """Put a watchdog on each process that the last script left running."""
        if (jobs := self.home / ".jobs").exists():
            pids = map(int, jobs.read_text().split())
            jobs.unlink()
            self._jobs |= {pid: Daemon(pid) for pid in pids if os.path.exists(f"/proc/{pid}")}
        for point in self._points():
            pid = json.loads(bvfs_here("status", point, "--json").stdout)["pid"]
            mount = self._mounts.setdefault(point, Mount(point, point))
            if mount.daemon and mount.daemon.pid != pid:
                mount.kill()
            mount.daemon = mount.daemon or Daemon(pid)

    def _end_jobs(self):
        running = [job for job in self._jobs.values() if not job.has_ended(0)]
        for job in running:
            os.kill(job.pid, signal.SIGTERM)
        for job in self._jobs.values():
            job.has_ended(60)
            job.kill()
        assert len(running) == len(self._jobs), "a process that was to keep running has ended"
