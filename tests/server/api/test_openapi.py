"""Requests generated from /openapi.json, sound and unsound, never get a 500."""

import subprocess
import sys

SEED = 1


def test_schemathesis_finds_no_server_error(api, rest, tenant, tmp_path):
    for path, data in (("a", b"old"), ("a", b"new"), ("0/a", b"inside")):
        rest.put(path, data)
    command = [
        *(sys.executable, "-m", "schemathesis.cli", "run", f"{api.url}/openapi.json"),
        *("--header", f"Authorization: Bearer {tenant.token}"),
        *("--checks", "not_a_server_error,response_schema_conformance"),
        *("--phases", "examples,fuzzing", "--mode", "all", "--max-examples", "10"),
        *("--seed", str(SEED), "--generation-database", "none", "--suppress-health-check", "all"),
    ]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=280)
    assert done.returncode == 0, done.stdout + done.stderr
