"""A sandboxed command ends as it would outside, and leaves no process behind."""

import os
import signal
import subprocess
import sys

import pytest

from tests.mounts import environment, eventually, run
from tests.sandbox.boxes import sandboxed


def test_the_exit_code_is_the_commands_and_what_it_left_running_is_ended(project):
    seconds = f"100.{os.getpid()}"
    done = sandboxed(project, f"setsid sleep {seconds} > held & exit 3", check=False)
    assert done.returncode == done.report["exit_code"] == 3
    assert f"sleep {seconds}" not in run("ps", "-e", "-o", "args=").stdout
    missing = project.bvfs("exec", "--sandbox", "nonesuch", cwd=project.path, check=False)
    assert missing.returncode == 127


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_reaches_the_command_which_may_tidy_up(project, number):
    script = "trap 'touch tidied; exit 9' INT TERM; touch started; while :; do sleep 0.1; done"
    command = sys.executable, "-m", "bvfs", "exec", "--sandbox", "--name", "x", "sh", "-c", script
    fork = project.path / ".bvfs/forks/x"
    outer = subprocess.Popen(command, cwd=project.path, env=environment(project.env))
    try:
        eventually((fork / "started").exists, "the command to start")
        outer.send_signal(number)
        assert outer.wait(30) == 9
    finally:
        outer.kill()
    assert (fork / "tidied").exists()
