"""No command holds a whole large file in memory."""

import json
import os
import sys

import pytest

from bvfs.search.grep import PART_BYTES
from tests.mounts import KIB, MIB, bvfs, bvfs_here, noise, open_folder

SIZE = 256 * MIB
LINE = b"needle ".ljust(64 * KIB - 1, b"x") + b"\n"
MEASURE = """
import resource, subprocess, sys
status = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL).returncode
print(status, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""


def peak_of(vault, *words):
    """The exit status, and the most memory that the command or a child of it had."""
    done = bvfs(*words, "--vault", vault, prefix=(sys.executable, "-c", MEASURE), cwd=vault.parent)
    status, kib = map(int, done.stdout.split())
    return status, kib * KIB, done.stderr


@pytest.fixture(scope="module")
def vault():
    with open_folder() as folder:
        bvfs_here("init", vault := folder / "vault")
        for name, line in ("lines", LINE), ("one-line", LINE.replace(b"\n", b" ")):
            with (folder / name).open("wb") as file:
                file.writelines([line] * (SIZE // len(line)))
            status, peak, _ = peak_of(vault, "put", folder / name, f"/{name}.md")
            assert status == 0 and peak < SIZE
            (folder / name).unlink()
        yield vault


def test_no_command_holds_a_whole_large_file(vault):
    commands = [
        ("cat", "/lines.md"),
        ("cat", "/lines.md", "--json"),
        ("get", "/lines.md", "copy"),
        ("grep", "needle", "/lines.md"),
        ("grep", "needle", "/lines.md", "--json"),
        ("diff", "/", "--from", "@1"),
        ("index",),
        ("link", "list", "/lines.md"),
        ("check", "--data"),
    ]
    for words in commands:
        status, peak, complaint = peak_of(vault, *words)
        assert status == 0 and peak < SIZE, (words, complaint)
    status, peak, complaint = peak_of(vault, "grep", "-l", "needle", "/")
    assert status == 1 and peak < SIZE
    assert "/one-line.md: It has a line of more than 64" in complaint


def test_json_that_is_printed_in_pieces_gives_every_byte_back(tmp_path):
    bvfs_here("init", vault := tmp_path / "vault")
    text = 'é€😀"\\\n'.encode() * (PART_BYTES // 10)
    for data in b"", text, noise(1, 3 * MIB) + b"\xf0\x9f":
        (tmp_path / "file").write_bytes(data)
        bvfs_here("put", tmp_path / "file", "/file", "--vault", vault)
        printed = json.loads(bvfs_here("cat", "/file", "--json", "--vault", vault).stdout)
        assert (printed["size"], os.fsencode(printed["content"])) == (len(data), data)
    nothing = bvfs_here("grep", "absent", "--json", "--vault", vault, check=False)
    assert (nothing.returncode, nothing.stdout) == (1, "[]\n")
