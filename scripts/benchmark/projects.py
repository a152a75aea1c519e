"""Two made-up projects, the same on every machine: one for `npm ci`, and one for `make`."""

import io
import json
import random
import shutil
import tarfile
from pathlib import Path

from benchmark.processes import run

PACKAGES, FILES_A_PACKAGE = 100, 30
UNITS, HEADERS = 100, 40

_MAKEFILE = """\
objects := $(patsubst %.c,%.o,$(wildcard *.c))
CFLAGS := -MMD -Iinclude
main: $(objects)
"""


def build_projects(folder: Path) -> None:
    if (folder / "ready").exists():
        return
    if folder.exists():
        shutil.rmtree(folder)
    _app(folder / "app", folder / "npm-cache")
    _program(folder / "program")
    (folder / "ready").touch()


def _app(folder: Path, cache: Path) -> None:
    """Its packages are tarballs beside it, so npm needs no network."""
    (folder / "vendor").mkdir(parents=True)
    noise, names = random.Random(0), [f"package-{n}" for n in range(PACKAGES)]
    for name in names:
        files = {"package.json": json.dumps({"name": name, "version": "1.0.0"})}
        for n in range(FILES_A_PACKAGE - 1):
            lines = range(int(noise.lognormvariate(4, 1)))
            files[f"lib/part-{n % 4}/{n}.js"] = "".join(
                f"exports.value{line} = {noise.random()};\n" for line in lines
            )
        with tarfile.open(folder / f"vendor/{name}.tgz", "w:gz") as tarball:
            for path, text in files.items():
                member = tarfile.TarInfo(f"package/{path}")
                member.size = len(text)
                tarball.addfile(member, io.BytesIO(text.encode()))
    needs = {name: f"file:vendor/{name}.tgz" for name in names}
    (folder / "package.json").write_text(json.dumps({"name": "app", "dependencies": needs}))
    alone = "--offline", "--no-audit", "--no-fund", "--no-update-notifier"
    run("npm", "install", "--package-lock-only", "--cache", cache, *alone, cwd=folder)


def _program(folder: Path) -> None:
    (folder / "include").mkdir(parents=True)
    for n in range(HEADERS):
        declarations = "".join(f"int call_{n}_{line}(int);\n" for line in range(50))
        (folder / f"include/{n}.h").write_text(declarations)
    includes = "".join(f'#include "{n}.h"\n' for n in range(HEADERS))
    for n in range(UNITS):
        bodies = "".join(f"int unit_{n}_{k}(int x) {{ return x * {k}; }}\n" for k in range(30))
        (folder / f"unit-{n}.c").write_text(f"#include <stdio.h>\n{includes}{bodies}")
    (folder / "main.c").write_text("int main(void) { return 0; }\n")
    (folder / "Makefile").write_text(_MAKEFILE)
