"""Loads that no common program makes. Each runs in its own process, under a time limit.

Usage: probes.py NAME [ARGUMENT...]
"""

import os
import random
import resource
import sys
import time
from collections.abc import Callable, Iterator

MIB = 1 << 20
PAGE = 4096


def random_reads(path: str, count: str) -> None:
    with open(path, "rb", buffering=0) as file:
        pages = os.fstat(file.fileno()).st_size // PAGE
        for page in random.Random(0).sample(range(pages), int(count)):
            if len(os.pread(file.fileno(), PAGE, page * PAGE)) != PAGE:
                sys.exit(f"Short read of page {page} of {path}")


def stat_during(model: str, tree: str, *command: str) -> None:
    """While a command runs, stats each of the model's files once in `tree`; prints the seconds."""
    paths = sorted(
        os.path.join(tree, os.path.relpath(parent, model), name)
        for parent, _, names in os.walk(model)
        for name in names
    )
    random.Random(0).shuffle(paths)
    child = os.posix_spawnp(command[0], command, os.environ)
    ended = status = 0
    while paths and not ended:
        start = time.perf_counter()
        os.lstat(paths.pop())
        print(time.perf_counter() - start)
        time.sleep(0.001)
        ended, status = os.waitpid(child, os.WNOHANG)
    if not ended:
        _, status = os.waitpid(child, 0)
    sys.exit(os.waitstatus_to_exitcode(status))


def _unique_blocks(mebibytes: int) -> Iterator[bytearray]:
    """Blocks that neither compress nor repeat, made faster than a mount can take them."""
    noise = random.Random(0)
    blocks = [bytearray(noise.randbytes(MIB)) for _ in range(16)]
    for index in range(mebibytes):
        block = blocks[index % len(blocks)]
        for offset in range(0, MIB, 64 * 1024):  # More often than the smallest chunk.
            block[offset : offset + 8] = index.to_bytes(8)
        yield block


def write_unique(path: str, mebibytes: str) -> None:
    with open(path, "wb") as file:
        for block in _unique_blocks(int(mebibytes)):
            file.write(block)
        file.flush()
        os.fsync(file.fileno())


def read_unique(path: str, mebibytes: str) -> None:
    with open(path, "rb") as file:
        for index, block in enumerate(_unique_blocks(int(mebibytes))):
            if block != file.read(MIB):
                sys.exit(f"MiB {index} of {path} is not what was written")


def write_text(path: str, mebibytes: str) -> None:
    """Writes what compresses to about half, and never repeats."""
    noise = random.Random(0)
    with open(path, "wb") as file:
        for _ in range(int(mebibytes)):
            file.write(noise.randbytes(MIB // 2).hex().encode())


def hold_open(folder: str, count: str) -> None:
    """Writes to all files in turn, prints a line, and closes them when its input ends."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    files = [os.open(f"{folder}/{n}", os.O_CREAT | os.O_WRONLY) for n in range(int(count))]
    for _ in range(2):
        for file in files:
            os.write(file, os.urandom(2 * PAGE))
    print("ready", flush=True)
    sys.stdin.read()
    for file in files:
        os.close(file)


def rename_ratio(first: str, second: str) -> None:
    """Renames both away and back, in turn. Prints the ratio of their median times."""
    seconds: dict[str, list[float]] = {first: [], second: []}
    for name in (first, second) * 101:
        start = time.perf_counter()
        os.rename(name, f"{name}.away")
        os.rename(f"{name}.away", name)
        seconds[name].append(time.perf_counter() - start)
    print(sorted(seconds[first])[50] / sorted(seconds[second])[50])


PROBES: dict[str, Callable[..., None]] = {
    "nothing": lambda: None,  # Brings Python itself back into the kernel's cache.
    "random-reads": random_reads,
    "stat-during": stat_during,
    "write-unique": write_unique,
    "write-text": write_text,
    "read-unique": read_unique,
    "hold-open": hold_open,
    "rename-ratio": rename_ratio,
}

if __name__ == "__main__":
    PROBES[sys.argv[1]](*sys.argv[2:])
