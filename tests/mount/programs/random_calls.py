"""Choose a random call that is likely to succeed, or to fail in a telling way."""

import os
import stat

from tests.mount.programs import calls as c
from tests.mount.users import ROOT, TEAM, USERS

PLAIN_NAMES = [b"a", b"b", b"c", b"d", b"e", b"f"]
ODD_NAMES = [b"A", b"a ", b"-x", b"\xff\xfe", b"new\nline", b"%_*'\"\\", b"...", b"n" * 255]
ODD_NAMES += ["\u00e9".encode(), "e\u0301".encode(), b"n" * 256]
FILE_MODES = [0o666, 0o666, 0o644, 0o660, 0o600, 0o444, 0o777, 0o4777, 0o2777, 0o6777, 0o2666]
FOLDER_MODES = [0o777, 0o777, 0o755, 0o770, 0o1777, 0o2777, 0o2775, 0o3777]
SIZES = [1, 7, 100, 4095, 4096, 4097, 70_000, 300_000]
XATTRS = ["user.a", "user.a", "user.b", "user.\udcff", "trusted.a", "security.a"]
SECONDS = [0, -1, -86400 * 200, 1, 10**9, 2**31, 2**32 + 5]
SLOTS = 2
WEIGHTS = {}


def weight(number):
    def register(method):
        WEIGHTS[method] = number
        return method

    return register


class Chooser:
    """`tree` is a record of the folder; `held` maps a user and slot to its open flags."""

    def __init__(self, dice, tree, held):
        self.dice, self.pick, self.tree, self.held = dice, dice.choice, tree, held

    def choose(self):
        """A user, a call and its arguments."""
        [method] = self.dice.choices(list(WEIGHTS), list(WEIGHTS.values()))
        if not self.paths("-"):
            method = Chooser.create
        return method(self)

    def chance(self, share):
        return self.dice.random() < share

    def paths(self, kinds):
        return [p for p in sorted(self.tree) if p != b"." and self.tree[p]["mode"][0] in kinds]

    def old(self, kinds="---ddlpscb"):
        if self.chance(0.03):
            return self.new()
        if self.chance(0.05):
            kinds = "-dl"
        paths = [path for kind in kinds for path in self.paths(kind)]
        return self.pick(paths or self.paths("-"))

    def new(self):
        parents = [b".", *(path for path in self.paths("d") if path.count(b"/") < 3)]
        parent = self.pick(self.paths("-l") or parents) if self.chance(0.02) else self.pick(parents)
        names = ODD_NAMES if self.chance(0.2) else PLAIN_NAMES
        paths = [os.path.normpath(parent + b"/" + name) for name in names]
        free = [path for path in paths if path not in self.tree]
        return self.pick(free if free and self.chance(0.9) else paths)

    def user(self, path):
        """Mostly whoever owns the path, or else its folder."""
        facts = self.tree.get(path) or self.tree.get(os.path.dirname(path))
        if facts is None or self.chance(0.3):
            return self.pick(USERS)
        return next(user for user in USERS if user.uid == facts["uid"])

    def on(self, path, call, *args):
        return self.user(path), call, path, *args

    def on_held(self, call, *args, modes=(os.O_RDONLY, os.O_WRONLY, os.O_RDWR)):
        slots = [key for key, flags in self.held.items() if flags & os.O_ACCMODE in modes]
        if not slots:
            return self.hold()
        user, slot = self.pick(slots)
        return user, call, slot, *args

    def on_either(self, call, *args):
        return self.on_held(call, *args) if self.chance(0.15) else self.on(self.old(), call, *args)

    def data(self):
        return self.pick(SIZES), self.dice.randrange(4)

    def offset(self):
        return self.pick([0, 0, *SIZES, self.dice.randrange(10_000), 2_500_000])

    def mode(self, usual):
        return self.dice.randrange(0o10000) if self.chance(0.1) else self.pick(usual)

    @weight(6)
    def create(self):
        flags = os.O_CREAT | self.pick([0, os.O_EXCL, os.O_TRUNC])
        return self.on(self.new(), c.save, *self.data(), flags, self.mode(FILE_MODES))

    @weight(7)
    def save(self):
        flags = self.pick([0, 0, os.O_APPEND, os.O_TRUNC, os.O_TRUNC | os.O_CREAT])
        return self.on(self.old("-"), c.save, *self.data(), flags, 0o666, self.offset())

    @weight(5)
    def hold(self):
        flags = self.pick([os.O_RDWR] * 4 + [os.O_WRONLY, os.O_RDONLY])
        flags |= self.pick([0, 0, 0, os.O_APPEND, os.O_TRUNC, os.O_CREAT])
        path = self.new() if flags & os.O_CREAT else self.old("-")
        return self.user(path), c.hold, self.dice.randrange(SLOTS), path, flags

    @weight(2)
    def hold_nameless(self):
        flags = os.O_TMPFILE | self.pick([os.O_RDWR, os.O_RDWR, os.O_WRONLY, os.O_RDWR | os.O_EXCL])
        path, slot = self.pick([b".", *self.paths("d")]), self.dice.randrange(SLOTS)
        return self.user(path), c.hold, slot, path, flags, self.mode(FILE_MODES)

    @weight(3)
    def link_held(self):
        return self.on_held(c.link_held, self.new())

    @weight(5)
    def fallocate(self):
        mode = self.pick([0, c.ZERO_RANGE, c.PUNCH_HOLE | c.KEEP_SIZE])
        mode |= self.pick([0, 0, c.KEEP_SIZE])
        span = self.offset(), self.pick(SIZES)
        return self.on_held(c.fallocate, mode, *span, modes=(os.O_WRONLY, os.O_RDWR))

    @weight(5)
    def copy_range(self):
        span = self.pick([*SIZES, 1 << 40]), self.offset(), self.offset()
        return self.on_held(c.copy_range, self.old("-"), *span, modes=(os.O_WRONLY, os.O_RDWR))

    @weight(2)
    def read_around_holes(self):
        return self.on_held(c.read_around_holes, modes=(os.O_RDONLY, os.O_RDWR))

    @weight(7)
    def write(self):
        offset = self.pick([None, self.offset()])
        return self.on_held(c.write, *self.data(), offset, modes=(os.O_WRONLY, os.O_RDWR))

    @weight(3)
    def write_mapped(self):
        return self.on_held(c.write_mapped, *self.data(), self.offset(), modes=(os.O_RDWR,))

    @weight(3)
    def read(self):
        return self.on_held(c.read, 1 << 22, self.offset(), modes=(os.O_RDONLY, os.O_RDWR))

    @weight(5)
    def use_handle(self):
        return self.on_held(self.pick([c.close, c.fsync, c.fsync, c.status]))

    @weight(5)
    def truncate(self):
        if self.chance(0.4):
            return self.on_held(c.truncate, self.offset(), modes=(os.O_WRONLY, os.O_RDWR))
        return self.on(self.old("-"), c.truncate, self.offset())

    @weight(5)
    def mkdir(self):
        return self.on(self.new(), c.mkdir, self.mode(FOLDER_MODES))

    @weight(2)
    def mknod(self):
        kind = self.pick([stat.S_IFIFO, stat.S_IFSOCK, stat.S_IFREG, stat.S_IFCHR, stat.S_IFBLK])
        if kind in (stat.S_IFCHR, stat.S_IFBLK):
            # No driver has this major number, so a call that opens the node reaches nothing.
            return ROOT, c.mknod, self.new(), kind | 0o666, 4000, self.pick([0, 255, 70_000])
        return self.on(self.new(), c.mknod, kind | self.mode(FILE_MODES))

    @weight(2)
    def symlink(self):
        # Only a bare name, so that no rename can make a link lead out of the folder.
        path = self.new()
        return self.user(path), c.symlink, self.pick(PLAIN_NAMES * 3 + ODD_NAMES), path

    @weight(3)
    def link(self):
        return self.on(self.old("---lps"), c.link, self.new())

    @weight(9)
    def rename(self):
        flags = self.pick([0, 0, 0, c.NOREPLACE, c.EXCHANGE])
        taken = self.chance({0: 0.5, c.NOREPLACE: 0.25, c.EXCHANGE: 0.95}[flags])
        flags |= c.WHITEOUT if self.chance(0.15) else 0
        return self.on(self.old(), c.rename, self.old() if taken else self.new(), flags)

    @weight(5)
    def unlink(self):
        return self.on(self.old("--lpscb"), c.unlink)

    @weight(2)
    def rmdir(self):
        return self.on(self.old("d"), c.rmdir)

    @weight(7)
    def chmod(self):
        if self.chance(0.4):
            return self.on(self.old("d"), c.chmod, self.mode(FOLDER_MODES))
        return self.on_either(c.chmod, self.mode(FILE_MODES))

    @weight(4)
    def chown(self):
        if self.chance(0.5):
            return self.on_either(c.chown, -1, self.pick([TEAM, TEAM, self.pick(USERS).gid, -1]))
        return ROOT, c.chown, self.old(), self.pick(USERS).uid, self.pick([-1, TEAM, 0])

    @weight(3)
    def utime(self):
        exact = [self.pick(SECONDS) * 10**9 + self.pick([0, 1, 999_999_999]) for _ in range(2)]
        return self.on(self.old(), c.utime, *(self.pick([t, t, "now", "omit"]) for t in exact))

    @weight(4)
    def setxattr(self):
        name, value = self.pick(XATTRS), self.dice.randbytes(self.pick([0, 1, 200]))
        flags = self.pick([0, 0, 0, os.XATTR_CREATE, os.XATTR_REPLACE])
        user, *rest = self.on(self.old("-d"), c.setxattr, name, value, flags)
        return user if name.startswith("user.") or self.chance(0.2) else ROOT, *rest

    @weight(3)
    def use_xattr(self):
        present = [(path, name) for path in self.paths("-d") for name in self.tree[path]["xattrs"]]
        absent = (self.old(), self.pick(XATTRS))
        path, name = self.pick(present) if present and self.chance(0.8) else absent
        return self.on(path, self.pick([c.getxattr, c.removexattr]), name)

    @weight(2)
    def grant_capability(self):
        return ROOT, c.setxattr, self.old("-"), c.CAPABILITY, c.NET_RAW

    @weight(6)
    def set_acl(self):
        rights = [self.pick([7, 7, 7, 6, 5, 4, 0]) for _ in range(5)]
        users = self.pick([[], [(self.pick(USERS).uid, rights[3])]])
        groups = self.pick([[], [(TEAM, rights[4])]])
        mask = self.pick([7, 7, 6, 5, 0]) if users or groups or self.chance(0.3) else None
        value = c.acl(*rights[:3], mask, users, groups)
        if self.chance(0.5):
            return self.on(self.old("d"), c.setxattr, c.DEFAULT_ACL, value)
        return self.on(self.old("--dp"), c.setxattr, c.ACCESS_ACL, value)

    @weight(2)
    def umask(self):
        return self.pick(USERS), c.umask, self.pick([0, 0, 0o002, 0o022, 0o027, 0o077])

    @weight(4)
    def look(self):
        looks = [("-", c.load), ("d", c.listdir), ("-dl", c.access), ("-dl", c.listxattr)]
        kinds, call = self.pick([*looks, ("l", c.readlink), ("l", c.status)])
        return self.pick(USERS), call, self.old(kinds)
