import os

from bvfs.mount import kernel


def test_the_device_is_found_while_another_thread_closes_its_files(monkeypatch):
    readlink = os.readlink
    with open("/dev/fuse", "rb") as device, open(os.devnull) as other:

        def close_first(path):
            if not other.closed and path.endswith(f"/{other.fileno()}"):
                other.close()
            return readlink(path)

        monkeypatch.setattr(os, "readlink", close_first)
        assert kernel._devices() == {device.fileno()} and other.closed
