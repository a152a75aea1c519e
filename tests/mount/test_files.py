"""What programs ask of files besides reading and writing them."""

import errno
import fcntl
import mmap
import os
import shutil
import socket
import sys
import tempfile

import pytest

from tests.mounts import GIB, MIB, noise, run


def test_statfs_tells_the_room_on_the_vaults_disk(mount):
    ours, disk = os.statvfs(mount.path), os.statvfs(mount.vault)
    assert ours.f_namemax == 255
    assert 0 < ours.f_bavail <= ours.f_bfree <= ours.f_blocks
    assert ours.f_bavail * ours.f_frsize == pytest.approx(disk.f_bavail * disk.f_frsize, abs=GIB)


def test_st_blocks_counts_bytes_and_not_holes(mount):
    (mount.path / "empty").touch()
    (mount.path / "tiny").write_bytes(b"x")
    (mount.path / "dense").write_bytes(noise(0, 3 * MIB))
    with open(mount.path / "sparse", "wb") as file:
        file.seek(GIB)
        file.write(b"x")
    for _ in ("before a remount", "after it"):
        used = {path.name: path.stat().st_blocks * 512 for path in mount.path.iterdir()}
        assert used["empty"] == 0
        assert 0 < used["tiny"] < MIB
        assert 3 * MIB <= used["dense"] < 4 * MIB
        assert 0 < used["sparse"] < 8 * MIB
        mount.remount()


@pytest.mark.parametrize("lock", ["flock", "lockf"])
def test_a_lock_keeps_other_processes_out_under_any_name(mount, lock):
    script = f"import fcntl; fcntl.{lock}(open('other', 'r+'), fcntl.LOCK_EX | fcntl.LOCK_NB)"
    with open(mount.path / "file", "w") as file:
        os.link(mount.path / "file", mount.path / "other")
        getattr(fcntl, lock)(file, fcntl.LOCK_EX)
        refused = run(sys.executable, "-c", script, cwd=mount.path, check=False)
        assert "BlockingIOError" in refused.stderr
    run(sys.executable, "-c", script, cwd=mount.path)


def test_posix_fallocate_grows_a_file_and_keeps_its_bytes(mount):
    path = mount.path / "file"
    path.write_bytes(b"kept")
    with open(path, "r+b") as file:
        os.posix_fallocate(file.fileno(), 0, MIB)
    assert path.read_bytes() == b"kept".ljust(MIB, b"\0")


@pytest.mark.parametrize("call", ["copy_file_range", "sendfile"])
def test_the_kernel_copies_between_files(mount, call):
    data = noise(0, 3 * MIB + 1)
    (mount.path / "from").write_bytes(data)
    with open(mount.path / "from", "rb") as source, open(mount.path / "to", "wb") as target:
        ends = source.fileno(), target.fileno()
        args = (*ends, MIB) if call == "copy_file_range" else (*reversed(ends), None, MIB)
        while getattr(os, call)(*args):
            pass
    mount.remount()
    assert (mount.path / "to").read_bytes() == data


def test_a_sparse_copy_skips_no_data(mount, folder):
    with open(mount.path / "file", "wb") as file:
        for offset in (MIB, 9 * MIB):
            os.pwrite(file.fileno(), b"data", offset)
        assert os.lseek(file.fileno(), 0, os.SEEK_DATA) <= MIB
        assert os.lseek(file.fileno(), MIB, os.SEEK_HOLE) >= MIB + 4
    run("cp", "--sparse=always", mount.path / "file", folder / "copy")
    assert (folder / "copy").read_bytes() == bytes(MIB) + b"data" + bytes(8 * MIB - 4) + b"data"


def test_a_temporary_file_works_and_leaves_no_name(mount):
    with tempfile.TemporaryFile(dir=mount.path, buffering=0) as file:
        file.write(b"data")
        assert os.pread(file.fileno(), 10, 0) == b"data"
        assert os.listdir(mount.path) == []


def test_a_mapping_shares_bytes_with_writes_and_outlives_its_descriptor(mount):
    script = """if True:
        import mmap, os
        fd = os.open("file", os.O_RDWR)
        shared, private = mmap.mmap(fd, 0), mmap.mmap(fd, 0, mmap.MAP_PRIVATE)
        os.pwrite(fd, b"written", 0)
        os.close(fd)
        assert shared[:7] == b"written"
        shared[-6:], private[100:107] = b"mapped", b"private"
    """
    (mount.path / "file").write_bytes(bytes(2 * mmap.PAGESIZE))
    run(sys.executable, "-c", script, cwd=mount.path)
    mount.remount()
    expected = b"written" + bytes(2 * mmap.PAGESIZE - 13) + b"mapped"
    assert (mount.path / "file").read_bytes() == expected


def test_programs_and_scripts_run(mount):
    shutil.copy("/bin/sh", mount.path / "sh")
    script = mount.path / "script"
    script.write_text(f"#!{mount.path}/sh\necho ran\n")
    with pytest.raises(PermissionError):
        run(script)
    script.chmod(0o755)
    assert run(script).stdout == "ran\n"
    mount.remount()
    assert run(script).stdout == "ran\n"
    with open(mount.path / "sh", "r+b"), pytest.raises(OSError) as busy:
        run(script)
    assert busy.value.errno == errno.ETXTBSY


def test_fifos_and_sockets_carry_data(mount):
    os.mkfifo(mount.path / "fifo")
    with open(mount.path / "fifo", "r+b", buffering=0) as fifo:
        (mount.path / "fifo").write_bytes(b"piped")
        assert fifo.read(5) == b"piped"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as end:
        end.bind(str(mount.path / "socket"))
        end.sendto(b"sent", str(mount.path / "socket"))
        assert end.recv(4) == b"sent"


def test_times_never_go_back_between_a_change_and_a_touch(mount):
    written, touched, times = mount.path / "written", mount.path / "touched", []
    for _ in range(200):
        written.write_text("text")
        touched.touch()
        (mount.path / "folder").mkdir()
        os.utime(mount.path / "folder")
        times += [path.stat().st_mtime_ns for path in (written, touched, mount.path / "folder")]
        (mount.path / "folder").rmdir()
        times.append(mount.path.stat().st_mtime_ns)
    assert times == sorted(times)
