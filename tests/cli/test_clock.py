"""Real commands under a clock that faketime has moved."""

import subprocess
import time

import pytest

from bvfs.model.units import format_time


@pytest.mark.parametrize("error", ["+365d", "-365d"])
def test_certain_a_command_with_a_wrong_clock_erases_and_misdates_nothing(plain, error):
    def wrongly(*words):
        command = ["faketime", "-f", error, "bvfs", *words, "--vault", plain.vault]
        return subprocess.run(command, input=b"x", capture_output=True, check=True, timeout=60)

    plain("put", "-", "/f", input="1")
    plain("put", "-", "/f", input="2")
    wrongly("put", "-", "/blip")
    assert b"Erased 0 versions" in wrongly("prune", "--older-than", "30d", "--yes").stdout
    plain("put", "-", "/f", input="3")
    good = format_time(time.time_ns(), exact=True)
    plain("put", "-", "/f", input="4")
    assert [plain("cat", "/f", "--at", when).stdout for when in (good, "now")] == ["3", "4"]
    times = [each["time"] for each in plain.json("log", "/f")]
    assert times[3] < times[2] < plain.json("log", "/blip")[0]["time"] < times[1] < good < times[0]
    assert plain.json("prune", "--older-than", "30d")["versions"] == 0
