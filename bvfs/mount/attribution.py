"""The activity of each change that comes through the kernel.

A shell opens the file of `sort a > b` before `sort` runs, and a write names no process. So what a
shell opens is a *redirection*: its activity is a guess, until a look at the shell shows who has it.
"""

import os
from dataclasses import dataclass, field

import trio

from bvfs.control.enclosures import Enclosures
from bvfs.control.processes import REMEMBERED, TICK_SECONDS, TRUSTED_SECONDS, Process, now
from bvfs.model import activities
from bvfs.model.activities import Activity, author_of
from bvfs.mount import programs
from bvfs.mount.callers import Sender
from bvfs.mount.leaders import Command, Commands
from bvfs.vault.write.files import Files
from bvfs.vault.write.open_files import Handle

_LOOK_SECONDS = 0.02
_GUESS_SECONDS = 1.0  # A shell has long started the program by then.


@dataclass(slots=True)
class _Redirection:
    shell: Process
    began: float
    guess: Activity
    is_new: bool  # Or else the guess is the activity of a loop.
    handles: list[Handle] = field(default_factory=list)
    made: list[Handle] = field(default_factory=list)  # Those that made their files.


@dataclass(slots=True)
class Changer:
    pid: int  # That of its process. It is 0 if the kernel gives none.
    process: Process | None
    source: Command | _Redirection
    by: Activity
    seen: float


class Attribution:
    def __init__(self, enclosures: Enclosures, files: Files) -> None:
        self._processes, self._commands = enclosures.processes, Commands(enclosures)
        self._files = files
        self._callers: dict[int, Changer] = {}  # By thread.
        self._writers: dict[Handle, tuple[Command | _Redirection, bool]] = {}
        self.redirections: dict[int, _Redirection] = {}  # By the shell's pid.
        self._watcher = trio.lowlevel.ParkingLot()

    def of(self, request: Sender) -> Changer:
        """Call this for a change. The result holds until the same thread's next request."""
        time, author = now(), author_of(request.uid)
        caller = self._callers.get(request.pid)
        if caller is None or time - caller.seen > TRUSTED_SECONDS:
            caller = self._identify(request.pid, author, caller)
            time = now()
        if isinstance(source := caller.source, Command):
            caller.by, caller.seen = source.go_on(author, time), time
            if source.first:
                self._files.turns.note_writer(caller.by, source.first)
        return caller

    def knows(self, request: Sender) -> bool:
        """Whether this thread has made changes before. A shell's redirections never count."""
        return request.pid in self._callers

    def _identify(self, thread: int, author: str, known: Changer | None) -> Changer:
        process = self._processes.find(thread, waits_for_us=True)
        if known and known.process and process and known.process.key == process.key:
            return known
        self.look_at_shells()
        self._callers.pop(thread, None)
        if process is None:
            unseen = self._commands.of_unseen(author)
            return Changer(thread, None, unseen, unseen.by, 0)
        command = self._commands.of(process, author)
        if command is None:
            redirection = self._redirection_of(process, author)
            return Changer(process.pid, process, redirection, redirection.guess, 0)
        if len(self._callers) >= REMEMBERED:
            self._callers = dict(list(self._callers.items())[REMEMBERED // 2 :])
        self._callers[thread] = caller = Changer(process.pid, process, command, command.by, 0)
        return caller

    def _redirection_of(self, shell: Process, author: str) -> _Redirection:
        if earlier := self.redirections.get(shell.pid):
            if earlier.handles and now() - earlier.began < TRUSTED_SECONDS:
                return earlier  # As in `> out 2> err`.
            self._settle(earlier, None)
        loop = self._commands.expected_of(shell)
        guess = loop.by._replace(author=author) if loop else activities.begin(author, shell.program)
        redirection = self.redirections[shell.pid] = _Redirection(shell, now(), guess, not loop)
        return redirection

    def opened(self, handle: Handle, flags: int, caller: Changer, *, made: bool) -> None:
        """Its writes belong to the caller's command, whichever process makes them."""
        source = caller.source
        # A log or a database stays open for many tasks, and any other file for one.
        self._writers[handle] = source, bool(flags & (os.O_APPEND | os.O_RDWR))
        if isinstance(source, _Redirection):
            source.handles.append(handle)
            if made:
                source.made.append(handle)
                self._files.doubt_making(handle)
            self.redirections[source.shell.pid] = source  # It may have been settled meanwhile.
            self._watcher.unpark()

    def writing(self, handle: Handle) -> None:
        source, is_lasting = self._writers[handle]
        if not isinstance(source, Command):
            source = self._settle(source, self._heir(source.shell, source.began))
        if is_lasting:
            earlier, handle.by = handle.by, source.go_on(handle.by.author, now())
            if handle.by is not earlier and source.first:
                self._files.turns.note_writer(handle.by, source.first)
        else:
            source.last = now()

    def synced(self, handle: Handle) -> None:
        """The wait for a disk or a store was no pause."""
        if (writer := self._writers.get(handle)) and isinstance(writer[0], Command):
            writer[0].last = now()

    def released(self, handle: Handle) -> None:
        writer = self._writers.get(handle)
        if writer and isinstance(source := writer[0], _Redirection):
            # Nobody waits for a release, so a child of the shell may be its next command.
            self._settle(source, self._heir(source.shell, None))
        self._writers.pop(handle, None)

    async def watch(self) -> None:
        """A program's first write may come after the next commit, which ends the time to guess."""
        while True:
            if not self.redirections:
                await self._watcher.park()
            await trio.sleep(_LOOK_SECONDS)
            self.look_at_shells()

    def look_at_shells(self) -> None:
        """A program that writes nothing may be gone by the time that its file is closed."""
        for each in list(self.redirections.values()):
            heir = self._heir(each.shell, each.began) if each.handles else None
            if heir or now() - each.began > _GUESS_SECONDS:
                self._settle(each, heir)

    def _heir(self, shell: Process, since: float | None) -> Process | None:
        """The program that a shell has become, or that it has started since then."""
        process = self._processes.find(shell.pid)
        if process is None or process.key != shell.key:
            return None
        if not (programs.is_shell(process) or programs.is_wrapper(process)):
            return process
        for child in self._processes.children(process)[-1:] if since else ():
            is_new = since and child.start > since - TICK_SECONDS
            if is_new and not programs.is_in_background(child, process):
                return self._heir(child, since)
        return None

    def _settle(self, redirection: _Redirection, heir: Process | None) -> Command:
        shell, guess, handles = redirection.shell, redirection.guess, redirection.handles
        if self.redirections.get(shell.pid) is redirection:
            del self.redirections[shell.pid]
        command = self._commands.of(heir, guess.author) if heir else None
        command = command or self._commands.of_builtin(shell, guess.author, redirection.began)
        by = command.go_on(guess.author, now())
        if by != guess and not self._files.reattribute_making(redirection.made, by):
            # It is too late for that, and a file must be made and filled by the same activity.
            by = command.by = guess._replace(program=by.program) if redirection.is_new else guess
        for handle in handles:
            self._files.hand_over(handle, by)
            self._writers[handle] = command, self._writers[handle][1]
        redirection.handles, redirection.made = [], []
        return command
