"""What a process's place and name say about the command that it is part of.

All of this is a guess, and may only group and label changes.
"""

from signal import SIGINT, SIGTTOU

from bvfs.control.processes import Process

_SHELLS = frozenset(
    {"ash", "bash", "csh", "dash", "fish", "ksh", "ksh93", "mksh", "nu", "sh", "tcsh", "zsh"}
)
# These run one other program, which is the command.
_WRAPPERS = frozenset(
    {"doas", "env", "faketime", "flock", "ionice", "nice", "nohup", "runuser", "setpriv"}
    | {"setsid", "stdbuf", "strace", "su", "sudo", "time", "timeout", "unshare"}
)
# These run another program many times, and the command is named after that one.
_LAUNCHERS = frozenset({"fd", "fdfind", "find", "parallel", "xargs"})
# These do one job and end, so a silence is their work and not a wait for the next task.
_BATCH = _LAUNCHERS | frozenset(
    {"c++", "cargo", "cc", "clang", "clang++", "cmake", "g++", "gcc", "gmake", "go", "make"}
    | {"meson", "ninja", "rustc", "npm", "pip", "pip3", "pnpm", "yarn", "git", "hg", "svn"}
    | {"7z", "chmod", "chown", "cp", "curl", "dd", "gzip", "mv", "rclone", "rm", "rsync", "scp"}
    | {"sed", "sort", "tar", "unzip", "wget", "xz", "zip", "zstd"}
)


def is_shell(process: Process) -> bool:
    return process.program in _SHELLS or process.executable in _SHELLS


def is_wrapper(process: Process) -> bool:
    return process.program in _WRAPPERS


def is_batch(process: Process) -> bool:
    return process.program in _BATCH


def names_its_command(process: Process) -> bool:
    return not (is_shell(process) or is_wrapper(process) or process.program in _LAUNCHERS)


def is_interactive(shell: Process) -> bool:
    """A shell that hands the terminal to its jobs must ignore this signal to take it back."""
    return shell.ignores(SIGTTOU)


def is_in_background(process: Process, shell: Process) -> bool:
    """A script's shell has what it starts with `&` ignore Ctrl-C."""
    if process.group != shell.group and is_interactive(shell):
        return process.foreground not in (-1, process.group)
    return process.ignores(SIGINT) and not shell.ignores(SIGINT)
