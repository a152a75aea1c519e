"""A reply that goes out before its work is done must tell the truth."""

import os

FIELDS = "st_mode", "st_uid", "st_gid", "st_size", "st_atime_ns", "st_mtime_ns", "st_ctime_ns"


def described(path):
    found = os.stat(path)
    return [getattr(found, field) for field in FIELDS]


def test_what_the_kernel_was_told_is_what_is_kept(mount):
    told = {}
    for number in range(300):  # Enough for batches to end on each kind of change.
        path = mount.path / str(number)
        with open(path, "wb", buffering=0) as file:
            file.write(b"x" * number)
            os.fchown(file.fileno(), number, 7)
            os.fchmod(file.fileno(), 0o400 | number % 64)
            os.utime(file.fileno(), (-(2**62), 2**62) if number % 7 == 0 else (number, number))
            told[path.name] = described(path)
        if number % 3 == 0:
            path.unlink()
            del told[path.name]
    mount.remount()
    assert {path.name: described(path) for path in mount.path.iterdir()} == told
    assert all((mount.path / name).read_bytes() == b"x" * int(name) for name in told)
