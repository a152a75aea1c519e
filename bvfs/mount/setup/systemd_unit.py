"""The systemd unit that keeps a vault mounted. It suits the system's manager and a user's."""

import os
import re
import sys

from bvfs.model.text import as_text, shown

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
_NETWORK = "Wants=network-online.target\nAfter=network-online.target\n"


def unit_text(point: bytes, vault: bytes, flags: list[str], *, networked: bool) -> str:
    """It holds no credential and no passphrase: those belong in the environment file."""
    words: list[bytes | str] = ["-P", "-m", "bvfs", "mount", point, "--vault", vault]
    words += ["--foreground", *flags]
    # systemd expands variables in the arguments, but not in the program's own path.
    arguments = (_word(word).replace("$", "$$") for word in words)
    return _UNIT.format(
        point=f'"{shown(point)}"'.replace("%", "%%"),
        network=_NETWORK * networked,
        vault=_required_path(vault),
        command=" ".join([_word(sys.executable), *arguments]),
    )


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
