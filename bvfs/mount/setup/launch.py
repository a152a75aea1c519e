"""Running a mount in the background, or in the foreground under systemd.

The unit that keeps a vault mounted suits the system's manager and a user's.
"""

import errno
import gc
import os
import re
import signal
import socket
import sys
import traceback
from collections.abc import Callable

from bvfs.model.errors import BvfsError, explained
from bvfs.model.packing import from_bytes, to_bytes
from bvfs.model.text import as_text, shown

Serve = Callable[[Callable[[], None]], None]
"""Runs a mount to its end, and calls its argument once the mount is ready."""
_UNIT = """\
[Unit]
Description=bvfs at {point}
{network}RequiresMountsFor={vault}

[Service]
Type=notify
EnvironmentFile=-%E/bvfs/environment
ExecStart={command}
KillMode=mixed
TimeoutStopSec=5min
Restart=on-failure
RestartSec=5

[Install]
WantedBy=default.target
"""
_BACKUP = """\
[Unit]
Description=bvfs backup
{network}RequiresMountsFor={vault}
After=remote-fs.target
OnFailure={name}-failed.service

[Service]
Type=oneshot
EnvironmentFile=-%E/bvfs/environment
ExecStart={command}
Nice=10
"""
_TIMER = """\
[Unit]
Description=Nightly bvfs backup

[Timer]
OnCalendar=02:00
RandomizedDelaySec=30min
Persistent=true

[Install]
WantedBy=timers.target
"""
# A vault's disk that is missing fails a dependency, which runs no hook of the service itself.
_FAILED = """\
[Unit]
Description=Tell of a failed bvfs backup

[Service]
Type=oneshot
EnvironmentFile=-%E/bvfs/environment
Environment="MESSAGE=The backup failed. See: journalctl -u {name}"
ExecStart=/bin/sh -c 'echo "<2>$$MESSAGE"; echo "$$MESSAGE" | eval "$${{ON_BACKUP_FAILURE:-wall}}"'
"""
_NETWORK = "Wants=network-online.target\nAfter=network-online.target\n"


def in_foreground(serve: Serve, announce: Callable[[], None]) -> None:
    def ready() -> None:
        announce()
        if address := os.environ.pop("NOTIFY_SOCKET", None):
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
                systemd.sendto(b"READY=1", "\0" + address[1:] if address[0] == "@" else address)

    os.chdir("/")
    serve(ready)


def in_background(serve: Serve) -> int:
    """Returns the daemon's process id once it is ready, or raises what stopped it."""
    sys.stdout.flush()
    sys.stderr.flush()
    reader, writer = os.pipe()
    if not (pid := os.fork()):
        try:
            _be_the_daemon(serve, writer)
            os._exit(0)
        finally:
            os._exit(1)
    os.close(writer)
    with open(reader, "rb") as pipe:
        answer = pipe.read()
    if not answer:
        cause = "The mount's process ended before it was ready"
        raise BvfsError(errno.EIO, cause, "Run it with --foreground to see why")
    if error := from_bytes(answer):
        os.waitpid(pid, 0)
        raise BvfsError(*error)
    return pid


def in_child(work: Callable[[], None]) -> None:
    """Run it in another process, so that this one gets no threads. Raises what it did."""
    sys.stdout.flush()
    sys.stderr.flush()
    reader, writer = os.pipe()
    if not (pid := os.fork()):
        # Ctrl-C ends it at once, as a crash would, and does not wait for its uploads.
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        try:
            work()
            os._exit(0)
        except (BvfsError, OSError) as error:
            fault = explained(error)
            with open(writer, "wb") as answer:
                answer.write(to_bytes((fault.errno, fault.cause, fault.next_step)))
        except Exception:
            traceback.print_exc()
        finally:
            os._exit(1)
    os.close(writer)
    with open(reader, "rb") as pipe:
        failure = pipe.read()
    status = os.waitpid(pid, 0)[1]
    if failure:
        raise BvfsError(*from_bytes(failure))
    if status:
        raise BvfsError(errno.EIO, "The work was cut short", "Run this command again")


def _be_the_daemon(serve: Serve, writer: int) -> None:
    os.setsid()
    os.chdir("/")
    # Whoever reads the command's output, or holds a lock through it, must not wait for the mount.
    null = os.open(os.devnull, os.O_RDWR)
    for standard in range(3):
        os.dup2(null, standard)
    gc.freeze()  # A socket that was collected later would close a descriptor that is reused.
    for fd in map(int, os.listdir("/proc/self/fd")):
        if fd > 2 and fd != writer:
            os.closerange(fd, fd + 1)
    with open(writer, "wb") as pipe:

        def answer(error: tuple[int, str, str] | None = None) -> None:
            if not pipe.closed:
                pipe.write(to_bytes(error))
                pipe.close()

        try:
            serve(answer)
        except (BvfsError, OSError) as error:
            fault = explained(error)
            answer((fault.errno, fault.cause, fault.next_step))
            raise


def unit_text(point: bytes, vault: bytes, flags: list[str], *, networked: bool) -> str:
    """It holds no credential and no passphrase: those belong in the environment file."""
    return _UNIT.format(
        point=f'"{shown(point)}"'.replace("%", "%%"),
        network=_NETWORK * networked,
        vault=_required_path(vault),
        command=_command(["mount", point, "--vault", vault, "--foreground", *flags]),
    )


def backup_units(name: str, vault: bytes, words: list[bytes | str]) -> dict[str, str]:
    """By file name: a nightly timer, the service that it starts, and one that tells of failure."""
    service = _BACKUP.format(
        name=name, network=_NETWORK, vault=_required_path(vault), command=_command(words)
    )
    return {
        f"{name}.service": service,
        f"{name}.timer": _TIMER,
        f"{name}-failed.service": _FAILED.format(name=name),
    }


def _command(words: list[bytes | str]) -> str:
    # systemd expands variables in the arguments, but not in the program's own path.
    arguments = (_word(word).replace("$", "$$") for word in words)
    return " ".join([_word(sys.executable), "-P", "-m", "bvfs", *arguments])


def _required_path(path: bytes) -> str:
    """systemd reads no escape codes here. The nearest folder that needs none stands in."""
    while not (text := as_text(path)).isprintable():
        path = os.path.dirname(path)
    return '"' + re.sub(r'["\\]', r"\\\g<0>", text).replace("%", "%%") + '"'


def _word(word: bytes | str) -> str:
    plain = os.fsencode(word).replace(b"%", b"%%")
    if re.fullmatch(rb"[\w%/.:,=@+-]+", plain):
        return plain.decode()
    escaped = re.sub(rb'[^ -~]|["\\]', lambda match: b"\\x%02x" % match[0][0], plain)
    return f'"{escaped.decode()}"'
