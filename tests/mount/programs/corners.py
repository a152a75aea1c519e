"""Corners of POSIX that random calls rarely reach.

A case yields steps: a user, a call and its arguments, after the errno if the call must fail.
The local folder says what each step should do to the tree.
"""

import stat
from itertools import product
from os import (
    O_APPEND,
    O_CREAT,
    O_DIRECTORY,
    O_EXCL,
    O_NOFOLLOW,
    O_PATH,
    O_RDONLY,
    O_RDWR,
    O_TRUNC,
    XATTR_CREATE,
    XATTR_REPLACE,
)

from tests.mount.programs import calls as c
from tests.mount.users import MEMBER, OTHER, OWNER, ROOT, TEAM
from tests.mounts import GIB, MIB

CASES = {}
MAKERS = {
    "file": (c.save,),
    "folder": (c.mkdir,),
    "fifo": (c.mknod, stat.S_IFIFO | 0o666),
    "socket": (c.bind,),
}
CHANGES = {
    "write": (c.save, 5, 1, 0),
    "append": (c.save, 5, 1, O_APPEND),
    "o_trunc": (c.save, 0, 1, O_TRUNC),
    "truncate": (c.truncate, 3),
}


def case(function):
    CASES[function.__name__] = function
    return function


def make(user, kind, path):
    if kind == "link":
        return user, c.symlink, b"nowhere", path
    call, *args = MAKERS[kind]
    return user, call, path, *args


KINDS = [*MAKERS, "link"]


@case
def making_a_node_fails_as_on_a_disk():
    yield OWNER, c.save, b"file"
    yield OWNER, c.mkdir, b"closed", 0o755
    yield OWNER, c.symlink, b"loop", b"loop"
    for kind in KINDS:
        yield "ENOENT", *make(OWNER, kind, b"absent/x")
        yield "ENOTDIR", *make(OWNER, kind, b"file/x")
        yield "ELOOP", *make(OWNER, kind, b"loop/x")
        yield "EACCES", *make(OTHER, kind, b"closed/x")
        yield make(OWNER, kind, kind.encode() + b"2")
        yield "EEXIST", OWNER, c.mkdir, kind.encode() + b"2"
        yield "EEXIST", OWNER, c.save, kind.encode() + b"2", 1, 0, O_CREAT | O_EXCL


@case
def names_hold_255_bytes_and_no_more():
    longest, long = b"n" * 255, b"n" * 256
    yield OWNER, c.save, longest
    for kind in ("file", "folder", "fifo", "link"):
        yield "ENAMETOOLONG", *make(OWNER, kind, long)
    for call in (c.status, c.unlink, c.rmdir, c.readlink):
        yield "ENAMETOOLONG", OWNER, call, long
    for call in (c.rename, c.link):
        yield "ENAMETOOLONG", OWNER, call, longest, long


@case
def names_and_link_targets_are_any_bytes():
    every = bytes(byte for byte in range(1, 256) if byte != ord("/"))
    for name in (every, b" ", b"...", b"\xed\xa0\x80", b"\xc0\x80", b"a", b"A", b"a.", b"1", b"01"):
        yield OWNER, c.save, name
    for number, target in enumerate([every, b"t" * 4095, b"a//b/./../", b"/absent"]):
        yield OWNER, c.symlink, target, b"link%d" % number
    yield "ENAMETOOLONG", OWNER, c.symlink, b"t" * 4096, b"long"
    yield "EINVAL", OWNER, c.readlink, b"a"


@case
def opening_fails_as_on_a_disk():
    for kind in KINDS:
        yield make(OWNER, kind, kind.encode())
    yield "EISDIR", OWNER, c.hold, 0, b"folder", O_RDWR
    yield "ENOTDIR", OWNER, c.hold, 0, b"file", O_DIRECTORY
    yield "ELOOP", OWNER, c.hold, 0, b"link", O_NOFOLLOW
    yield "ENXIO", OWNER, c.save, b"fifo"
    yield "ENXIO", OWNER, c.load, b"socket"
    yield "EACCES", OTHER, c.hold, 0, b"file", O_RDONLY | O_TRUNC
    yield OWNER, c.hold, 0, b"file", O_RDONLY | O_TRUNC
    yield "EBADF", OWNER, c.write, 0
    yield "EINVAL", OWNER, c.truncate, 0, 5
    yield OWNER, c.save, b"link"


@case
def an_open_file_keeps_its_rights():
    yield OWNER, c.hold, 0, b"f", O_RDWR | O_CREAT, 0
    yield OWNER, c.write, 0
    yield ROOT, c.chown, b"f", OTHER.uid, OTHER.gid
    yield OWNER, c.truncate, 0, 4
    yield OWNER, c.read, 0
    yield "EACCES", OWNER, c.load, b"f"


@case
def devices_keep_their_numbers():
    for kind, minor in product((stat.S_IFCHR, stat.S_IFBLK), (0, 256, (1 << 20) - 1)):
        yield ROOT, c.mknod, b"%d-%d" % (kind, minor), kind | 0o600, 4095, minor
    yield "EPERM", OWNER, c.mknod, b"mine", stat.S_IFCHR | 0o600, 4095, 1


@case
def removing_fails_as_on_a_disk():
    yield OWNER, c.mkdir, b"d"
    yield OWNER, c.save, b"d/f"
    yield "ENOTEMPTY", OWNER, c.rmdir, b"d"
    yield "EISDIR", OWNER, c.unlink, b"d"
    yield "ENOTDIR", OWNER, c.rmdir, b"d/f"
    yield "EINVAL", OWNER, c.rmdir, b"d/."
    yield "EACCES", OTHER, c.unlink, b"d/f"
    yield OWNER, c.unlink, b"d/f"
    yield "ENOENT", OWNER, c.unlink, b"d/f"
    yield OWNER, c.rmdir, b"d"


@case
def hard_links_share_one_node_of_any_kind():
    for kind in ("file", "fifo", "socket", "link"):
        first, second = kind.encode(), kind.encode() + b"2"
        yield make(OWNER, kind, first)
        yield OWNER, c.link, first, second
        yield "EEXIST", OWNER, c.link, first, second
        yield OWNER, c.chown, second, -1, TEAM
        yield OWNER, c.rename, first, second
        yield OWNER, c.rename, first, second, c.EXCHANGE
        yield OWNER, c.unlink, first
    yield OWNER, c.mkdir, b"d"
    yield "EPERM", ROOT, c.link, b"d", b"e"


@case
def rename_replaces_only_its_like():
    yield OWNER, c.mkdir, b"p"
    yield OWNER, c.mkdir, b"q"
    for first, second in product(("file", "folder", "link"), repeat=2):
        old, new = (f"{parent}/{first}-{second}".encode() for parent in "pq")
        yield make(OWNER, first, old)
        yield make(OWNER, second, new)
        yield "EEXIST", OWNER, c.rename, old, new, c.NOREPLACE
        yield OWNER, c.rename, old, new, c.EXCHANGE
        yield OWNER, c.rename, old, new, c.EXCHANGE
        if (first == "folder") == (second == "folder"):
            yield OWNER, c.rename, old, new
        else:
            yield "ENOTDIR" if first == "folder" else "EISDIR", OWNER, c.rename, old, new


@case
def rename_keeps_the_tree_a_tree():
    for path in (b"a", b"a/b", b"a/b/c", b"z"):
        yield OWNER, c.mkdir, path
    yield "EINVAL", OWNER, c.rename, b"a", b"a/b/new"
    yield "EINVAL", OWNER, c.rename, b"a/b/c", b"a", c.EXCHANGE
    yield "ENOTEMPTY", OWNER, c.rename, b"a/b/c", b"a"
    yield "ENOTEMPTY", OWNER, c.rename, b"z", b"a"
    yield "ENOENT", OWNER, c.rename, b"z", b"absent", c.EXCHANGE
    yield "EINVAL", OWNER, c.rename, b"z", b"a", c.EXCHANGE | c.NOREPLACE
    yield OWNER, c.rename, b"a/b", b"z/b"
    yield OWNER, c.rename, b"a", b"z/b/c/a"
    yield OWNER, c.listdir, b"z/b/c/a/../../.."


@case
def rename_over_one_hard_link_leaves_the_other():
    yield OWNER, c.save, b"a"
    yield OWNER, c.link, b"a", b"b"
    yield OWNER, c.save, b"new", 20, 1
    yield OWNER, c.rename, b"new", b"a"
    yield OWNER, c.save, b"b", 3, 2, O_APPEND


@case
def a_sticky_folder_guards_each_users_names():
    yield OWNER, c.mkdir, b"d"
    yield OWNER, c.chmod, b"d", 0o1777
    yield MEMBER, c.save, b"d/theirs"
    yield OTHER, c.save, b"d/mine"
    yield "EPERM", OTHER, c.unlink, b"d/theirs"
    yield "EPERM", OTHER, c.rename, b"d/theirs", b"d/new"
    yield "EPERM", OTHER, c.rename, b"d/mine", b"d/theirs"
    yield "EPERM", OTHER, c.rename, b"d/mine", b"d/theirs", c.EXCHANGE
    yield OTHER, c.rename, b"d/mine", b"d/new"
    yield OWNER, c.unlink, b"d/theirs"


@case
def a_setgid_folder_hands_down_its_group():
    yield OWNER, c.mkdir, b"d"
    yield OWNER, c.chown, b"d", -1, TEAM
    yield OWNER, c.chmod, b"d", 0o2777
    for user in (MEMBER, OTHER, ROOT):
        for kind in KINDS:
            yield make(user, kind, f"d/{user}-{kind}".encode())
        yield user, c.save, f"d/{user}-setgid".encode(), 0, 0, O_CREAT, 0o2755
        yield user, c.chmod, f"d/{user}-file".encode(), 0o2755
    yield OTHER, c.save, b"outside"
    yield OTHER, c.rename, b"outside", b"d/inside"


@case
def every_mode_bit_is_kept():
    yield OWNER, c.save, b"f"
    yield OWNER, c.mkdir, b"d", 0o7777
    for path, mode in product((b"f", b"d"), (0, 0o7777, 0o1000, 0o2000, 0o4000, 0o644, 0o644)):
        yield OWNER, c.chmod, path, mode
    yield "EPERM", OTHER, c.chmod, b"f", 0o777


def changing_content(mode, users):
    yield OWNER, c.save, b"f"
    yield OWNER, c.chown, b"f", -1, TEAM
    for user, (call, *args) in product(users, CHANGES.values()):
        yield OWNER, c.save, b"f"
        yield OWNER, c.chmod, b"f", mode
        yield user, call, b"f", *args


@case
def a_users_change_of_content_clears_suid_and_sgid():
    yield from changing_content(0o6777, (OWNER, OTHER))


@case
def roots_change_of_content_keeps_suid_and_sgid():
    yield from changing_content(0o6777, (ROOT,))


@case
def a_write_through_a_mapping_keeps_suid_sgid_and_capabilities():
    yield OWNER, c.save, b"f", 5000
    yield OWNER, c.chmod, b"f", 0o6777
    yield ROOT, c.setxattr, b"f", c.CAPABILITY, c.NET_RAW
    for slot, user in enumerate((OWNER, OTHER)):
        yield user, c.hold, slot, b"f", O_RDWR
        yield user, c.write_mapped, slot, 100, slot, 4090


@case
def sgid_without_group_execute_outlives_a_members_change():
    yield from changing_content(0o2666, (MEMBER,))


@case
def sgid_without_group_execute_goes_with_an_outsiders_change():
    yield from changing_content(0o2666, (OTHER,))


@case
def chown_clears_suid_and_sgid_except_on_folders():
    for kind in ("file", "folder", "fifo"):
        path = kind.encode()
        yield make(OWNER, kind, path)
        for mode, user, gid in product((0o6755, 0o6644), (OWNER, ROOT), (TEAM, -1)):
            yield OWNER, c.chmod, path, mode
            yield user, c.chown, path, -1, gid


@case
def only_root_gives_a_file_away():
    yield OWNER, c.save, b"f"
    yield "EPERM", OWNER, c.chown, b"f", OTHER.uid, -1
    yield "EPERM", OWNER, c.chown, b"f", -1, OTHER.gid
    yield "EPERM", MEMBER, c.chown, b"f", -1, TEAM
    yield OWNER, c.chown, b"f", OWNER.uid, TEAM
    yield OWNER, c.chown, b"f", -1, -1
    yield ROOT, c.chown, b"f", 2**32 - 2, 2**31


@case
def a_change_of_content_or_owner_clears_capabilities():
    for user, (call, *args) in product((OWNER, ROOT), [*CHANGES.values(), (c.chown, -1, TEAM)]):
        yield OWNER, c.save, b"f"
        yield ROOT, c.setxattr, b"f", c.CAPABILITY, c.NET_RAW
        yield user, call, b"f", *args


@case
def times_are_set_exactly_and_one_at_a_time():
    for kind in KINDS:
        path = kind.encode()
        yield make(OWNER, kind, path)
        yield OWNER, c.utime, path, -1, 2**32 * 10**9 + 999_999_999
        yield OWNER, c.utime, path, 5, "omit"
        yield OWNER, c.utime, path, "omit", 0
        yield OWNER, c.utime, path, "omit", "omit"
        yield OWNER, c.rename, path, path + b"2"
    yield OWNER, c.chmod, b"file2", 0o666
    yield "EPERM", OTHER, c.utime, b"file2", 1, 1
    yield OTHER, c.utime, b"file2", "now", "now"


@case
def mtime_moves_on_every_write_and_never_on_close():
    yield OWNER, c.hold, 0, b"f", O_RDWR | O_CREAT
    yield OWNER, c.hold, 1, b"f", O_RDWR | O_TRUNC
    yield OWNER, c.write, 0, 10, 0, 0
    yield OWNER, c.write, 0, 10, 0, 0
    yield OWNER, c.write, 0, 0
    yield OWNER, c.truncate, 0, 10
    yield OWNER, c.utime, b"f", 1, 2
    yield OWNER, c.fsync, 0
    yield OWNER, c.close, 0
    yield OWNER, c.close, 1
    yield OWNER, c.save, b"f"


@case
def a_file_without_a_name_works_while_it_is_open():
    for remove in ((c.unlink, b"f"), (c.rename, b"new", b"f")):
        yield OWNER, c.save, b"new"
        yield OWNER, c.hold, 0, b"f", O_RDWR | O_CREAT
        yield OWNER, c.hold, 1, b"f", O_PATH
        yield OWNER, c.write, 0, 5000
        yield OWNER, *remove
        yield OWNER, c.write, 0, 2 * MIB, 1
        yield OWNER, c.fsync, 0
        yield OWNER, c.truncate, 0, MIB
        yield OWNER, c.write_mapped, 0, 100, 2, 4090
        yield OWNER, c.chmod, 0, 0o600
        yield OWNER, c.chown, 0, -1, TEAM
        yield OWNER, c.setxattr, 0, "user.a", b"1"
        yield OWNER, c.getxattr, 0, "user.a"
        yield OWNER, c.read, 0
        yield OWNER, c.close, 0
        yield OWNER, c.status, 1


@case
def a_removed_folder_is_empty_while_it_is_open():
    yield OWNER, c.mkdir, b"d"
    yield OWNER, c.hold, 0, b"d", O_DIRECTORY
    yield OWNER, c.fsync, 0
    yield OWNER, c.rmdir, b"d"
    yield OWNER, c.mkdir, b"d"
    yield OWNER, c.save, b"d/f"
    yield OWNER, c.listdir, 0
    yield OWNER, c.status, 0


@case
def appends_land_at_the_end_whoever_moved_it():
    yield OWNER, c.hold, 0, b"f", O_RDWR | O_CREAT | O_APPEND
    yield ROOT, c.hold, 0, b"f", O_RDWR | O_APPEND
    for size in (3, 9000, 0):
        yield OWNER, c.write, 0, 10, 1
        yield ROOT, c.write, 0, 10, 2, 0
        yield OWNER, c.truncate, b"f", size
    yield ROOT, c.write, 0


@case
def bytes_cut_off_never_come_back():
    yield OWNER, c.save, b"f", 6 * MIB
    yield OWNER, c.hold, 0, b"f", O_RDWR
    for size in (5 * MIB + 1, MIB, 4097, 1, 0):
        yield OWNER, c.truncate, 0, size
        yield OWNER, c.truncate, 0, size + 5000
        yield OWNER, c.write, 0, 10, 1, size + 70_000
        yield OWNER, c.fsync, 0


@case
def offsets_reach_past_four_gibibytes():
    yield OWNER, c.hold, 0, b"f", O_RDWR | O_CREAT
    for offset in (2 * GIB - 5, 4 * GIB - 5, 100 * GIB):
        yield OWNER, c.write, 0, 10, 1, offset
        yield OWNER, c.read, 0, 30, offset - 10
    yield OWNER, c.close, 0
    yield OWNER, c.load, b"f", 30, 4 * GIB - 15
    yield OWNER, c.truncate, b"f", 4 * GIB


@case
def xattrs_obey_their_flags_and_limits():
    yield OWNER, c.save, b"f"
    yield "ENODATA", OWNER, c.setxattr, b"f", "user.a", b"1", XATTR_REPLACE
    yield "ENODATA", OWNER, c.getxattr, b"f", "user.a"
    yield "ENODATA", OWNER, c.removexattr, b"f", "user.a"
    yield OWNER, c.setxattr, b"f", "user.a", b"", XATTR_CREATE
    yield "EEXIST", OWNER, c.setxattr, b"f", "user.a", b"1", XATTR_CREATE
    yield OWNER, c.setxattr, b"f", "user.a", bytes(range(256)), XATTR_REPLACE
    yield OWNER, c.getxattr_into, b"f", "user.a", 0
    yield "ERANGE", OWNER, c.getxattr_into, b"f", "user.a", 255
    yield OWNER, c.setxattr, b"f", "user." + "n" * 250, b"1"
    yield "ERANGE", OWNER, c.setxattr, b"f", "user." + "n" * 251, b"1"
    yield "E2BIG", OWNER, c.setxattr, b"f", "user.b", bytes(65537)
    yield OWNER, c.removexattr, b"f", "user.a"


@case
def xattrs_obey_their_namespaces():
    yield OWNER, c.save, b"f"
    yield OWNER, c.symlink, b"f", b"link"
    yield "EPERM", OWNER, c.setxattr, b"link", "user.a", b"1"
    yield "EACCES", OTHER, c.setxattr, b"f", "user.a", b"1"
    yield "EPERM", OWNER, c.setxattr, b"f", "trusted.a", b"1"
    yield ROOT, c.setxattr, b"link", "trusted.a", b"1"
    yield "ENODATA", OWNER, c.getxattr, b"link", "trusted.a"
    for name in ("unknown.a", "system.a", "plain"):
        yield "ENOTSUP", ROOT, c.setxattr, b"f", name, b"1"
        yield "ENOTSUP", ROOT, c.getxattr, b"f", name
    yield "EINVAL", OWNER, c.setxattr, b"f", "user.", b"1"


@case
def an_access_acl_and_the_mode_move_together():
    yield OWNER, c.save, b"f"
    yield OWNER, c.setxattr, b"f", c.ACCESS_ACL, c.acl(6, 0, 0, 6, users=[(OTHER.uid, 6)])
    yield OTHER, c.save, b"f"
    yield "EACCES", MEMBER, c.load, b"f"
    yield OWNER, c.chmod, b"f", 0o740
    yield "EACCES", OTHER, c.save, b"f"
    yield OTHER, c.load, b"f"
    yield OWNER, c.removexattr, b"f", c.ACCESS_ACL
    yield "EACCES", OTHER, c.load, b"f"
    yield OWNER, c.removexattr, b"f", c.ACCESS_ACL
    yield OWNER, c.setxattr, b"f", c.ACCESS_ACL, c.acl(6, 4, 4, 6)
    yield OWNER, c.setxattr, b"f", c.ACCESS_ACL, c.acl(7, 5, 1)
    yield "ENODATA", OWNER, c.getxattr, b"f", c.ACCESS_ACL
    yield "EINVAL", OWNER, c.setxattr, b"f", c.ACCESS_ACL, c.acl(6, 4, 4, users=[(0, 6)])
    yield "EACCES", OWNER, c.setxattr, b"f", c.DEFAULT_ACL, c.acl(7, 5, 5)


@case
def an_outsiders_acl_clears_sgid():
    for user in (MEMBER, OTHER):
        path = user.name.encode()
        yield user, c.save, path
        yield ROOT, c.chown, path, -1, TEAM
        yield ROOT, c.chmod, path, 0o6755
        yield user, c.setxattr, path, c.ACCESS_ACL, c.acl(7, 5, 5, 7)


@case
def a_default_acl_overrules_the_umask():
    yield OWNER, c.umask, 0o077
    acls = [c.acl(7, 7, 5), c.acl(7, 5, 0, 7, groups=[(TEAM, 7)])]
    for parent, acl in zip((b"plain", b"named"), acls, strict=True):
        yield OWNER, c.mkdir, parent
        yield OWNER, c.setxattr, parent, c.DEFAULT_ACL, acl
        for kind in KINDS:
            yield make(OWNER, kind, parent + b"/" + kind.encode())
        yield OWNER, c.save, parent + b"/folder/narrow", 1, 0, O_CREAT, 0o400
        yield OWNER, c.removexattr, parent, c.DEFAULT_ACL
        yield OWNER, c.save, parent + b"/later"
