"""Running git in tests, whatever the machine's own configuration is."""

import os
import subprocess

_ENVIRONMENT = {
    "GIT_CONFIG_GLOBAL": os.devnull,
    "GIT_CONFIG_NOSYSTEM": "1",
    **{f"GIT_{who}_NAME": "test" for who in ("AUTHOR", "COMMITTER")},
    **{f"GIT_{who}_EMAIL": "test@example.org" for who in ("AUTHOR", "COMMITTER")},
}


def git(folder, *words, check=True):
    """Returns all that it printed."""
    done = subprocess.run(
        ["git", "-C", folder, *words],
        env=os.environ | _ENVIRONMENT,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        errors="surrogateescape",
        timeout=60,
    )
    assert not (check and done.returncode), done.stdout
    return done.stdout.strip()


def commit(folder, name, text=None):
    """Of one file, whose name is also the subject."""
    (folder / name).write_text(text or name)
    git(folder, "add", name)
    git(folder, "commit", "-qm", name)
    return git(folder, "rev-parse", "HEAD")


def repository(folder, *options):
    folder.mkdir(parents=True, exist_ok=True)
    git(folder, "init", "-qb", "main", "--template=", *options)
    commit(folder, "start")
    return folder


def branches(folder):
    """The subject of each branch's last commit."""
    lines = git(folder, "for-each-ref", "--format=%(refname:lstrip=2) %(subject)", "refs/heads")
    return dict(line.split(" ", 1) for line in lines.splitlines())
