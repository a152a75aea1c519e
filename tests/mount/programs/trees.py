"""Record all that a tree holds, and say how two records differ."""

import hashlib
import os
import stat

from tests.mount.programs.calls import portable

TIMES = ("atime", "mtime", "ctime")


def content(path):
    """A digest of a file, as the file system gives it and not as the kernel cached it."""
    with open(path, "rb", buffering=0) as file:
        size = os.fstat(file.fileno()).st_size
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        if size < 1 << 30:
            return hashlib.file_digest(file, "sha1").hexdigest()
        ends = [os.pread(file.fileno(), 1 << 20, at) for at in (0, size - (1 << 20))]
        return hashlib.sha1(b"".join(ends)).hexdigest()


def record(top, earlier=None):
    """Map each path under `top` to its facts. Files as they were in `earlier` are not read."""
    tree, waiting = {}, [b"."]
    while waiting:
        name = waiting.pop()
        path = os.path.join(os.fsencode(top), name)
        status = os.lstat(path)
        names = os.listxattr(path, follow_symlinks=False)
        facts = tree[name] = {
            **portable(status),
            **{time: getattr(status, f"st_{time}_ns") for time in TIMES},
            "inode": status.st_ino,
            "xattrs": {
                key: os.getxattr(path, key, follow_symlinks=False)
                for key in sorted(names)
                if key != "security.selinux"
            },
        }
        if stat.S_ISDIR(status.st_mode):
            with os.scandir(path) as listing:
                entries = sorted(listing, key=lambda entry: entry.name)
            for entry in entries:
                assert entry.inode() == entry.stat(follow_symlinks=False).st_ino, entry
            facts["content"] = [entry.name for entry in entries]
            waiting += [os.path.normpath(name + b"/" + entry.name) for entry in entries]
        elif stat.S_ISLNK(status.st_mode):
            facts["content"] = os.readlink(path)
        elif stat.S_ISREG(status.st_mode):
            known = (earlier or {}).get(name, {})
            same = all(known.get(key) == facts[key] for key in ("inode", "size", "ctime"))
            facts["content"] = known["content"] if same else content(path)
    return tree


def differences(expected, found):
    lines = [f"{path}: missing" for path in expected.keys() - found.keys()]
    lines += [f"{path}: should not exist" for path in found.keys() - expected.keys()]
    for path in expected.keys() & found.keys():
        for key, value in expected[path].items():
            if found[path].get(key) != value:
                lines.append(f"{path}: {key} is {found[path].get(key)!r}, not {value!r}")
    return sorted(lines)


def assert_same(expected, found, when):
    lines = differences(expected, found)
    assert not lines, "\n".join([f"{when}:", *lines[:40]])


def assert_survives_remount(mount):
    before = record(mount.path)
    mount.remount()
    assert_same(before, record(mount.path), "after a remount")
