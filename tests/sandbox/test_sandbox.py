"""Three agents at once, on projects whose tools name the origin by its full path."""

import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.mounts import require_programs
from tests.sandbox.boxes import sandboxed, shell

# The backend is the project's own, so that pip needs no network to make the editable install.
BACKEND = """
import os, zipfile

def build_editable(wheel_directory, config_settings=None, metadata_directory=None):
    name = "app-1-py3-none-any.whl"
    with zipfile.ZipFile(os.path.join(wheel_directory, name), "w") as wheel:
        wheel.writestr("app.pth", os.path.abspath("src"))
        wheel.writestr("app-1.dist-info/METADATA", "Metadata-Version: 2.1\\nName: app\\nVersion: 1")
        wheel.writestr("app-1.dist-info/WHEEL", "Wheel-Version: 1.0\\nRoot-Is-Purelib: true")
        wheel.writestr("app-1.dist-info/RECORD", "")
    return name
"""
PYTHON = f"""
printf '%s' "$1" > backend.py
printf '[build-system]\\nrequires = []\\nbuild-backend = "backend"\\nbackend-path = ["."]' \\
    > pyproject.toml
mkdir src
for name in a b c; do echo 'value = "old"' > src/$name.py; done
{sys.executable} -m venv --without-pip .venv
{sys.executable} -m pip --python .venv install -q --no-index --no-build-isolation -e .
echo ".venv/bin/python -c 'import a, b, c; print(a.value, b.value, c.value)'" > test.sh
"""
NPM = """
mkdir src
for name in a b c; do echo 'exports.value = "old"' > src/$name.js; done
echo '{"name": "lib", "version": "1.0.0"}' > src/package.json
echo 'console.log(...[..."abc"].map(name => require("lib/" + name).value))' > test.js
echo '{"scripts": {"test": "node test.js"}, "dependencies": {"lib": "file:src"}}' > package.json
npm install --offline --no-audit --silent
echo 'npm test --silent' > test.sh
"""
COMMIT = """
printf '.venv\\nnode_modules\\n__pycache__\\n' > .gitignore
git init -q -b main
git config user.name Tester
git config user.email tester@example.org
git add .
git commit -qm Start
"""
# Each waits until all three have edited, so that a run which saw another's code would show it.
AGENT = """
sed -i s/old/by-{0}/ src/{0}.*
touch ~/signs/{0}
until test -e ~/signs/a -a -e ~/signs/b -a -e ~/signs/c; do sleep 0.05; done
sh test.sh
git commit -qam 'Change {0}'
"""


@pytest.mark.parametrize("set_up", [PYTHON, NPM], ids=["python", "npm"])
def test_three_runs_at_once_test_their_own_code_and_two_are_merged(project, set_up):
    require_programs("git", "npm")
    (signs := project.path.parent / "signs").mkdir()
    shell(project, set_up + COMMIT, BACKEND, env={"npm_config_update_notifier": "false"})

    def agent(name):
        flags = "--name", name, "--no-network", "--allow", signs
        return sandboxed(project, AGENT.format(name), *flags)

    with ThreadPoolExecutor(3) as pool:
        runs = list(pool.map(agent, "abc"))
    assert [each.output for each in runs] == ["by-a old old", "old by-b old", "old old by-c"]
    assert shell(project, "sh test.sh; git status -s").stdout == "old old old\n"

    for each in runs[:2]:
        project.bvfs("merge", each.report["fork"])
    project.bvfs("rm", runs[2].report["fork"])
    assert shell(project, "sh test.sh; git fsck --strict --no-dangling").stdout == "by-a by-b old\n"
    subjects = shell(project, "git log --all --format=%s").stdout.splitlines()
    assert sorted(subjects) == ["Change a", "Change b", "Start"]
