"""Taking a folder's files into a vault and moving the folder aside, so that a mount can follow.

The folder is only ever read and renamed. A record in the vault's folder is written before each step
that a later try must know of, so the work can be cut short anywhere and run again.
"""

import errno
import fcntl
import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from typing import NamedTuple

from bvfs.commands import folder_users
from bvfs.commands.mirror import Bars, FolderMirror
from bvfs.control.session import Session, open_session
from bvfs.folder.layout import VaultFolder
from bvfs.model.activities import ADOPTION
from bvfs.model.disk import sync_folder, write_atomically
from bvfs.model.errors import BvfsError, explained
from bvfs.model.limits import NAME_BYTES
from bvfs.model.text import shown

_ASIDE = b".before-bvfs"


class Adoption(NamedTuple):
    point: str
    inode: int  # Of the folder. Another folder at the same path is another adoption.
    activities: list[int]  # Those of every try. Only what they wrote may be replaced.
    aside: str = ""
    is_verified: bool = False  # At the place aside, so all that is left is to mount.

    @property
    def original(self) -> bytes | None:
        """Where the folder is, if it has been moved."""
        return os.fsencode(self.aside) if _inode(self.aside) == self.inode else None


def unfinished(folder: VaultFolder, point: bytes) -> Adoption | None:
    # Without the record, a try replaces nothing that the vault has.
    with suppress(FileNotFoundError, ValueError, TypeError):
        found = Adoption(**json.loads(folder.adoption.read_bytes()))
        if os.fsencode(found.point) == point:
            return found
    return None


def adopt(folder: VaultFolder, point: bytes, bars: Bars, tell: Callable[[str], None]) -> None:
    """On return the vault has the folder's files, durably, and `point` is gone or empty."""
    earlier = unfinished(folder, point)
    if earlier and (original := earlier.original) and not earlier.is_verified:
        with _working_on(original), open_session(folder) as session:
            _finish(session, FolderMirror(bars), _begin(session, earlier))
    if not (os.path.lexists(point) and os.listdir(point)):
        return
    if earlier and (original := earlier.original):
        tell(f"An earlier folder of this name is in {shown(original)}")
    if not earlier or earlier.inode != _inode(point):
        earlier = Adoption(os.fsdecode(point), os.lstat(point).st_ino, [])
    mirror = FolderMirror(bars)
    with _working_on(point):
        folder_users.refuse_writers(point)
        # A session's end waits for uploads, and the folder should stay in its place meanwhile.
        with open_session(folder) as session:
            adoption = _begin(session, earlier._replace(is_verified=False))
            activity = session.activity
            mirror.run(session, point, adoption.activities)
    with open_session(folder) as session:
        session.activity = activity
        with _working_on(point):
            mirror.run(session, point, adoption.activities)
            folder_users.refuse_writers(point)
            aside = _free_name(point)
            adoption = _save(folder, adoption._replace(aside=os.fsdecode(aside)))
            os.rename(point, aside)
        with _working_on(aside):
            sync_folder(os.path.dirname(adoption.aside))
            _finish(session, mirror, adoption)
    for remark in mirror.remarks():
        tell(remark)


def _begin(session: Session, adoption: Adoption) -> Adoption:
    tries = [*adoption.activities, session.begin(session.activity.program, ADOPTION).id]
    return _save(session.folder, adoption._replace(activities=tries))


def _finish(session: Session, mirror: FolderMirror, adoption: Adoption) -> None:
    """Take in what was written up to the move."""
    folder_users.refuse_writers(aside := os.fsencode(adoption.aside))
    mirror.run(session, aside, adoption.activities)
    _save(session.folder, adoption._replace(is_verified=True))


def _save(folder: VaultFolder, adoption: Adoption) -> Adoption:
    write_atomically(folder.adoption, json.dumps(adoption._asdict()).encode())
    return adoption


@contextmanager
def _working_on(local: bytes) -> Iterator[None]:
    """Keep a second try out, and have every error say where the files are."""
    fd = os.open(local, os.O_RDONLY | os.O_DIRECTORY)
    try:
        try:
            fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            cause = "Another process has locked the folder, perhaps to adopt it"
            raise BvfsError(errno.EBUSY, cause, "Wait for it to end") from None
        yield
    except (BvfsError, OSError) as error:
        fault = explained(error)
        safe = f"Your files are untouched in {shown(local)}, and you can run this command again"
        next_step = f"{fault.next_step}. {safe}" if fault.next_step else safe
        raise BvfsError(fault.errno, fault.cause, next_step) from error
    finally:
        os.close(fd)


def _inode(path: str | bytes) -> int | None:
    return os.lstat(path).st_ino if os.path.lexists(path) else None


def _free_name(point: bytes) -> bytes:
    above, name = os.path.split(point)
    endings = (_ASIDE + (b"-%d" % number if number > 1 else b"") for number in count(1))
    names = (os.path.join(above, name[: NAME_BYTES - len(end)] + end) for end in endings)
    return next(each for each in names if not os.path.lexists(each))
