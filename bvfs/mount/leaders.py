"""Which command a process is part of.

Its *leader* is the topmost ancestor in its process group that is no shell. A long-lived program,
such as an agent, leads nothing: like a shell, it starts commands.
"""

import math
from collections.abc import Hashable
from typing import NamedTuple

from cachetools import LRUCache

from bvfs.control import processes
from bvfs.control.enclosures import Enclosures
from bvfs.control.processes import REMEMBERED, TICK_SECONDS, Key, Process, now
from bvfs.model import activities
from bvfs.model.activities import Activity
from bvfs.mount import programs

PAUSE_SECONDS = 2.0
_BATCH_PAUSE_SECONDS = 60.0
_STARTUP_SECONDS = 10.0  # A program that has changed nothing by then is long-lived.
_INSTANT_SECONDS = 0.1  # Nobody types, or thinks of, the next command in that time.


class Command:
    """It has one activity at a time, and starts another after a pause."""

    __slots__ = ("by", "first", "has_paused", "last", "pause", "program")

    def __init__(self, by: Activity, pause: float = PAUSE_SECONDS) -> None:
        self.by, self.program, self.pause = by, by.program, pause
        self.last = now()  # When it last changed something.
        self.has_paused = False
        self.first = 0  # Once it has paused, the id of its first activity.

    def go_on(self, author: str, time: float) -> Activity:
        if time - self.last > self.pause:
            self.first = self.first or self.by.id
            self.by, self.has_paused = activities.begin(author, self.program), True
        elif author != self.by.author:
            self.by = self.by._replace(author=author)
        self.last = time
        return self.by


class _Turn(NamedTuple):
    """The latest command that a shell or a long-lived program has started."""

    command: Command
    leader: Process
    traffic: tuple[int, int] | None  # An interactive shell's reads and writes up to then.
    is_repeat: bool


class Commands:
    def __init__(self, enclosures: Enclosures) -> None:
        self._enclosures, self._processes = enclosures, enclosures.processes
        self._mounted = now()
        self._led: LRUCache[Hashable, Command] = LRUCache(REMEMBERED)
        self._turns: LRUCache[Key, _Turn] = LRUCache(REMEMBERED)

    def of_unseen(self, author: str) -> Command:
        """For a caller that is gone, or out of sight: only the author and pauses are known."""
        return self._led.setdefault(author, Command(activities.begin(author, "")))

    def of(self, process: Process, author: str) -> Command | None:
        """None for a shell that no command has started: see `of_builtin`."""
        if by := self._enclosures.around(process):
            return Command(by, math.inf)
        line, parent = self._up_to_leader(process)
        leader = line[-1]
        if programs.is_shell(leader):
            return None
        if command := self._led.get(leader.key):
            if not command.has_paused and line[1:] and not programs.is_batch(leader):
                command.last = now()  # The silence was the work of the leader's child.
            return command
        named = next(filter(programs.names_its_command, reversed(line)), None)
        program = (named or next(p for p in line if not programs.is_shell(p))).program
        pause = _BATCH_PAUSE_SECONDS if any(map(programs.is_batch, line)) else PAUSE_SECONDS
        command = Command(activities.begin(author, program), pause)
        command.has_paused = leader is process and self._is_long_lived(leader, command.last)
        if parent:
            command = self._in_job(command, leader, parent)
        self._led[leader.key] = command
        return command

    def of_builtin(self, shell: Process, author: str, start: float) -> Command:
        """What a shell does by itself, such as `echo > file`, is a command of the shell's name."""
        command = Command(activities.begin(author, shell.program))
        return self._in_loop(command, shell, shell, start)

    def expected_of(self, shell: Process) -> Command | None:
        """The loop that a shell is in, if its next command will likely go on with it."""
        if shell.is_fork and shell.key not in self._turns:
            shell = next(self._processes.ancestors(shell), shell)
        turn = self._turns.get(shell.key)
        goes_on = turn and turn.is_repeat and self._follows(turn, shell, now())
        return turn.command if turn and goes_on else None

    def _up_to_leader(self, process: Process) -> tuple[list[Process], Process | None]:
        """The process and its ancestors as far as the leader, and then the leader's parent."""
        line, length, is_hosted = [process], 1, False
        for ancestor in self._processes.ancestors(process):
            child = line[-1]
            line.append(ancestor)
            is_batch, is_wrapper = programs.is_batch(ancestor), programs.is_wrapper(ancestor)
            # Programs such as ninja and sudo give each of their children a group.
            is_apart = ancestor.group != child.group and not (is_batch or is_wrapper)
            if is_apart or ancestor.start < self._mounted:
                break
            if programs.is_shell(ancestor):
                continue
            if is_wrapper:
                leads = length == len(line) - 1 and not programs.is_shell(child)
            else:
                leads = is_batch or not (
                    self._is_long_lived(ancestor, child.start)
                    or (is_hosted and ancestor.key not in self._led)
                )
                is_hosted = not leads
            if leads:
                length = len(line)
        return line[:length], line[length] if line[length:] else None

    def _is_long_lived(self, process: Process, time: float) -> bool:
        if command := self._led.get(process.key):
            return command.has_paused or time - command.last > command.pause
        return process.start < self._mounted or time - process.start > _STARTUP_SECONDS

    def _in_job(self, new: Command, leader: Process, parent: Process) -> Command:
        """The programs of a pipeline are one command, where their group shows it."""
        job = parent.key, leader.group
        is_job = leader.group != parent.group and programs.is_shell(parent)
        command = self._led.get(job) if is_job else None
        if command is None or new.last - command.last > command.pause:
            is_alone = programs.is_in_background(leader, parent) or (
                leader.group != parent.group and not is_job
            )
            command = new if is_alone else self._in_loop(new, leader, parent, leader.start)
        if is_job:
            self._led[job] = command
        return command

    def _in_loop(self, new: Command, leader: Process, parent: Process, start: float) -> Command:
        """A program that is run again and again, each time after the last, is one command."""
        turn, command = self._turns.get(parent.key), new
        if turn and turn.command.program == new.program and self._follows(turn, parent, start):
            command = turn.command
            command.last = new.last
        is_interactive = programs.is_shell(parent) and programs.is_interactive(parent)
        traffic = processes.reads_and_writes(parent) if is_interactive else None
        self._turns[parent.key] = _Turn(command, leader, traffic, command is not new)
        return command

    def _follows(self, turn: _Turn, parent: Process, start: float) -> bool:
        if self._enclosures.ran_bvfs.get(parent.key, 0) > turn.command.last:
            return False  # Another command came between, though not through the kernel.
        gap = start - turn.command.last
        if gap < -2 * TICK_SECONDS or (
            turn.leader.key != parent.key and processes.exists(turn.leader)
        ):
            return False
        if gap < _INSTANT_SECONDS:
            return True
        if gap > PAUSE_SECONDS or not programs.is_shell(parent):
            return False
        # A shell that has both written and read has shown its prompt, and got another line.
        traffic = processes.reads_and_writes(parent) if turn.traffic else None
        return not (turn.traffic and traffic and all(map(int.__ne__, traffic, turn.traffic)))
