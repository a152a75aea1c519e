"""Requests generated from /openapi.json, sound and unsound, never get a 500."""

import os
import subprocess
import sys
from pathlib import Path

SEED = 1


def test_schemathesis_finds_no_server_error(api, rest, tenant, tmp_path):
    for number, path in enumerate(("file", "file", "folder/file", "deleted")):
        rest.put(path, b"%d" % number)
    rest.ask("DELETE", "", "deleted")
    hooks = {"SCHEMATHESIS_HOOKS": str(Path(__file__).parents[1] / "fuzzing.py")}
    command = [
        *(sys.executable, "-m", "schemathesis.cli", "run", f"{api.url}/openapi.json"),
        *("--header", f"Authorization: Bearer {tenant.token}"),
        *("--checks", "not_a_server_error,response_schema_conformance"),
        *("--phases", "examples,fuzzing", "--mode", "all", "--max-examples", "10"),
        *("--seed", str(SEED), "--generation-database", "none", "--suppress-health-check", "all"),
    ]
    done = subprocess.run(
        command, cwd=tmp_path, env=os.environ | hooks, capture_output=True, text=True, timeout=280
    )
    assert done.returncode == 0, done.stdout + done.stderr
