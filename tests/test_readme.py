"""The manual's examples are the program's own output, and its links lead somewhere."""

import re
import shlex
import sys

from tests.mounts import REPOSITORY, run

PAGES = [REPOSITORY / "README.md", *sorted((REPOSITORY / "docs").glob("*.md"))]


def timeless(text):
    return re.sub(r"\d{4}-\d\d-\d\dT[\d:]+[+-][\d:]+", "TIME", text)


def test_the_readmes_mistake_is_undone_as_shown(mount):
    (shown,) = re.findall(r"```console\n(.*?)```", PAGES[0].read_text(), re.DOTALL)
    lines = shown.replace("/home/you/vault", "~/vault").replace("~/vault", str(mount.path))
    script = [f'exec 2>&1; bvfs() {{ {shlex.quote(sys.executable)} -m bvfs "$@"; }}']
    script += [line[2:] for line in lines.splitlines() if line.startswith("$ ")]
    expected = [line for line in timeless(lines).splitlines() if not line.startswith("$ ")]
    assert timeless(run("bash", "-ec", "\n".join(script)).stdout).splitlines() == expected


def test_every_link_leads_to_a_file_and_the_readme_lists_every_page():
    targets = {
        page: {
            page.parent / link for link in re.findall(r"]\(([\w./-]+\.\w+)[#)]", page.read_text())
        }
        for page in PAGES
    }
    assert [link for links in targets.values() for link in links if not link.exists()] == []
    assert set(PAGES[1:]) <= targets[PAGES[0]]
