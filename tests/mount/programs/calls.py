"""File-system calls whose results can be compared between two folders.

Each runs in a user's process, in the folder under test. A `slot` names a file that the user
holds open there.
"""

import ctypes
import errno
import hashlib
import mmap
import os
import socket
import stat
import struct

from tests.mounts import noise

NOREPLACE, EXCHANGE, WHITEOUT = 1, 2, 4
KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE = 1, 2, 16
ACCESS_ACL, DEFAULT_ACL = "system.posix_acl_access", "system.posix_acl_default"
CAPABILITY = "security.capability"
NET_RAW = struct.pack("<5I", 0x02000001, 1 << 13, 0, 0, 0)
AT_FDCWD, UTIME_NOW, UTIME_OMIT = -100, (1 << 30) - 1, (1 << 30) - 2
AT_SYMLINK_NOFOLLOW = 0x100

libc = ctypes.CDLL(None, use_errno=True)
handles = {}  # The slots of the folder under test; `users.serve` swaps them.


def acl(owner, group, other, mask=None, users=(), groups=()):
    """An ACL as the kernel takes it. `users` and `groups` are pairs of an id and its rights."""
    nobody = 0xFFFFFFFF
    entries = [(1, owner, nobody), *((2, rights, uid) for uid, rights in users)]
    entries += [(4, group, nobody), *((8, rights, gid) for gid, rights in groups)]
    entries += [] if mask is None else [(16, mask, nobody)]
    entries += [(32, other, nobody)]
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *entry) for entry in entries)


def digest(data):
    return data if len(data) <= 32 else (len(data), hashlib.sha1(data).hexdigest())


def portable(status):
    """The fields of a stat on which all file systems agree."""
    return {
        "mode": stat.filemode(status.st_mode),
        "uid": status.st_uid,
        "gid": status.st_gid,
        "nlink": status.st_nlink,
        "size": None if stat.S_ISDIR(status.st_mode) else status.st_size,
        "rdev": status.st_rdev,
    }


def _checked(result):
    if result < 0:
        raise OSError(code := ctypes.get_errno(), os.strerror(code))
    return result


def _held(slot):
    if slot not in handles:
        raise OSError(errno.EBADF, "")
    return handles[slot]


def _target(where):
    return _held(where) if isinstance(where, int) else where


def _open(path, *how):
    """A mount is `nodev`, and the local disk may not be, so no device is opened."""
    if os.path.exists(path) and stat.S_IFMT(os.stat(path).st_mode) in (stat.S_IFCHR, stat.S_IFBLK):
        raise OSError(errno.EACCES, "")
    return os.open(path, *how)


def umask(mask):
    os.umask(mask)


def hold(slot, path, flags, mode=0o666):
    if slot in handles:
        close(slot)
    handles[slot] = _open(path, flags | os.O_NONBLOCK, mode)


def close(slot):
    os.close(_held(slot))
    del handles[slot]


def save(path, size=10, seed=0, flags=os.O_CREAT, mode=0o666, offset=0):
    """Open, write and close."""
    fd = _open(path, os.O_WRONLY | os.O_NONBLOCK | flags, mode)
    try:
        return os.pwrite(fd, noise(seed, size), offset)
    finally:
        os.close(fd)


def load(path, size=1 << 23, offset=0):
    fd = _open(path, os.O_RDONLY | os.O_NONBLOCK)
    try:
        return digest(os.pread(fd, size, offset))
    finally:
        os.close(fd)


def write(slot, size=10, seed=0, offset=None):
    fd, data = _held(slot), noise(seed, size)
    return os.write(fd, data) if offset is None else os.pwrite(fd, data, offset)


def read(slot, size=1 << 23, offset=0):
    os.posix_fadvise(_held(slot), 0, 0, os.POSIX_FADV_DONTNEED)
    return digest(os.pread(_held(slot), size, offset))


def write_mapped(slot, size, seed, offset):
    fd = _held(slot)
    if not stat.S_ISREG(os.fstat(fd).st_mode) or not os.fstat(fd).st_size:
        raise OSError(errno.EINVAL, "")
    with mmap.mmap(fd, 0) as mapping:
        start = offset % len(mapping)
        data = noise(seed, min(size, len(mapping) - start))
        mapping[start : start + len(data)] = data
        mapping.flush()
        return digest(mapping[:])


def fallocate_fd(fd, mode, offset, length):
    _checked(libc.fallocate(fd, mode, ctypes.c_long(offset), ctypes.c_long(length)))


def fallocate(slot, mode, offset, length):
    fallocate_fd(_held(slot), mode, offset, length)


def data_ranges(fd):
    """The start and end of each stretch between a file's holes."""
    end = 0
    while True:
        try:
            start = os.lseek(fd, end, os.SEEK_DATA)
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise
            return
        end = os.lseek(fd, start, os.SEEK_HOLE)
        assert start < end
        yield start, end


def read_around_holes(slot):
    """File systems differ on where holes lie, but not on what the rest adds up to."""
    fd = _held(slot)
    data, position = bytearray(os.fstat(fd).st_size), os.lseek(fd, 0, os.SEEK_CUR)
    for start, end in data_ranges(fd):
        data[start:end] = os.pread(fd, end - start, start)
    os.lseek(fd, position, os.SEEK_SET)
    return digest(bytes(data))


def copy_range(slot, path, length, start, offset):
    source = _open(path, os.O_RDONLY | os.O_NONBLOCK)
    try:
        start %= os.fstat(source).st_size or 1
        return os.copy_file_range(source, _held(slot), length, start, offset)
    finally:
        os.close(source)


def link_held(slot, path):
    os.link(f"/proc/self/fd/{_held(slot)}", path, src_dir_fd=_held(slot), follow_symlinks=True)


def fsync(slot):
    os.fsync(_held(slot))


def truncate(where, size):
    # File systems differ on whether truncate(2) to the same size moves the times.
    if not isinstance(where, int) and os.stat(where).st_size == size:
        size += 1
    os.truncate(_target(where), size)


def mkdir(path, mode=0o777):
    os.mkdir(path, mode)


def mknod(path, mode, major=0, minor=0):
    os.mknod(path, mode, os.makedev(major, minor))


def bind(path):
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(path)


def symlink(target, path):
    os.symlink(target, path)


def readlink(path):
    return os.readlink(path)


def link(old, new):
    os.link(old, new, follow_symlinks=False)


def unlink(path):
    os.unlink(path)


def rmdir(path):
    os.rmdir(path)


def rename(old, new, flags=0):
    _checked(libc.renameat2(AT_FDCWD, os.fsencode(old), AT_FDCWD, os.fsencode(new), flags))


def listdir(where):
    return sorted(os.listdir(_target(where)))


def status(where):
    return portable(os.stat(_target(where)))


def access(path):
    return [os.access(path, right) for right in (os.R_OK, os.W_OK, os.X_OK)]


def chmod(where, mode):
    os.chmod(_target(where), mode)


def chown(where, uid, gid):
    (os.fchown if isinstance(where, int) else os.lchown)(_target(where), uid, gid)


def utime(path, atime, mtime):
    """Set each time to nanoseconds, "now" or "omit". Returns the atime, if one was given."""
    special = {"now": (0, UTIME_NOW), "omit": (0, UTIME_OMIT)}
    fields = [n for time in (atime, mtime) for n in special.get(time) or divmod(time, 10**9)]
    times = (ctypes.c_long * 4)(*fields)
    _checked(libc.utimensat(AT_FDCWD, os.fsencode(path), times, AT_SYMLINK_NOFOLLOW))
    return None if atime in special else os.lstat(path).st_atime_ns


def _xattr_call(function, where, *args):
    return function(_target(where), *args, follow_symlinks=isinstance(where, int))


def setxattr(where, name, value, flags=0):
    _xattr_call(os.setxattr, where, name, value, flags)


def getxattr(where, name):
    return _xattr_call(os.getxattr, where, name)


def getxattr_into(path, name, room):
    buffer = ctypes.create_string_buffer(room)
    return _checked(libc.lgetxattr(os.fsencode(path), os.fsencode(name), buffer, room))


def removexattr(where, name):
    _xattr_call(os.removexattr, where, name)


def listxattr(where):
    # The kernel hides `trusted.` names from users on a disk, and leaves FUSE no way to ask.
    names = _xattr_call(os.listxattr, where)
    return sorted(name for name in names if name.startswith(("user.", "system.", CAPABILITY)))
