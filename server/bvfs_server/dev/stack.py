"""Starting every part in order, keeping it running, and stopping it."""

import errno
import fcntl
import os
import shlex
import signal
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path

from bvfs.cli.shared.output import remark
from bvfs.model.decoding import saved_value
from bvfs.model.disk import write_atomically
from bvfs.model.errors import BvfsError
from bvfs.model.text import shown
from bvfs.stores.urls import normal_url
from bvfs_server.db.migrate import migrate
from bvfs_server.db.pool import Pool
from bvfs_server.dev.engines import Nats, OpenSearch, Postgres, Redis
from bvfs_server.dev.processes import (
    LOOPBACK,
    Child,
    free_port,
    is_listening,
    start_api,
    start_part,
)
from bvfs_server.errors import Invalid
from bvfs_server.services.accounts import memberships, tenants, tokens, users
from bvfs_server.settings import DEFAULT_GRPC_PORT, DEFAULT_PORT, Settings

TENANT, OWNER = "dev", "dev@localhost"


class _Part:
    """A child that is started again if it ends."""

    def __init__(self, start: Callable[[], Child]) -> None:
        self._start, self._child = start, start()

    def revive(self) -> None:
        if not self._child.running:
            remark(f"{self._child.log.stem} ended, and is started again. See {self._child.log}.")
            try:
                self._child = self._start()
            except BvfsError as error:
                remark(str(error))

    def close(self) -> None:
        self._child.stop()


def run_stack(
    folder: Path,
    port: int | None,
    store: str | None,
    announce: Callable[[str, Path, str | None], None],
    *,
    with_opensearch: bool,
    model: str | None,
) -> None:
    """Runs until SIGTERM or SIGINT. `folder/env` exists only while the server is ready."""
    folder.mkdir(0o700, parents=True, exist_ok=True)
    with ExitStack() as stack:
        _hold(folder, stack)
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, _leave)
        env, parts = folder / "env", []
        env.unlink(missing_ok=True)
        port = _choose_port(folder / "port", port)
        store = _choose_store(folder, store)

        def run(start: Callable[[], Child]) -> None:
            parts.append(stack.enter_context(closing(_Part(start))))

        postgres, nats = Postgres(folder), Nats(folder) if Nats.program() else None
        run(postgres.start)
        if nats:
            run(nats.start)
        settings = Settings(postgres.url, store, nats.url if nats else None, model=model)
        if Redis.program():
            run((redis := Redis(folder)).start)
            settings = replace(settings, redis_url=redis.url)
        if with_opensearch:
            run((opensearch := OpenSearch(folder)).start)
            settings = replace(settings, opensearch_url=opensearch.url)
        migrate(settings.database_url)
        token = _owners_token(settings, folder / "token")
        run(lambda: start_part(settings, folder / "worker.log", "worker"))
        is_usual = port == DEFAULT_PORT and not is_listening(DEFAULT_GRPC_PORT)
        grpc_port = DEFAULT_GRPC_PORT if is_usual else free_port()
        run(lambda: start_api(settings, folder / "api.log", port, grpc_port))

        url = f"http://{LOOPBACK}:{port}"
        exported = {"BVFS_SERVER": url, "BVFS_TOKEN": token, **settings.environment()}
        exported["BVFS_GRPC"] = f"{LOOPBACK}:{grpc_port}"
        lines = (f"export {name}={shlex.quote(value)}\n" for name, value in exported.items())
        link = _password_url(settings, token, url)
        write_atomically(env, "".join(lines).encode())
        stack.callback(env.unlink, missing_ok=True)
        announce(url, env, link)
        while True:
            time.sleep(1)
            for part in parts:
                part.revive()


def _leave(*_: object) -> None:
    for number in (signal.SIGTERM, signal.SIGINT):  # A second one must not cut the stopping short.
        signal.signal(number, signal.SIG_IGN)
    sys.exit(0)


def _hold(folder: Path, stack: ExitStack) -> None:
    fd = os.open(folder, os.O_RDONLY)
    stack.callback(os.close, fd)
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        cause = f"A server already runs in {shown(str(folder))}"
        raise BvfsError(errno.EBUSY, cause, "Stop it, or pick another --dir") from None


def _choose_port(memory: Path, asked: int | None) -> int:
    """Mounts remember the address, so it stays the same from one start to the next."""
    port = _remembered_port(memory) if asked is None and memory.exists() else asked
    if port is None and not is_listening(DEFAULT_PORT):
        port = DEFAULT_PORT
    elif not port:
        port = free_port()
    elif is_listening(port):
        raise BvfsError(errno.EADDRINUSE, f"Port {port} is in use", "Pick another with --port")
    write_atomically(memory, str(port).encode())
    return port


def _remembered_port(memory: Path) -> int:
    with suppress(ValueError):
        if 0 <= (port := int(saved_value(memory.read_bytes()))) < 1 << 16:
            return port
    raise Invalid(f"{shown(str(memory))} holds no port number", hint="Correct it, or give --port")


def _choose_store(folder: Path, asked: str | None) -> str:
    memory, own = folder / "store.url", folder / "store"
    url = asked and normal_url(asked)
    if url and not memory.exists() and not own.exists():
        write_atomically(memory, url.encode())
    if not memory.exists():
        own.mkdir(0o700, exist_ok=True)
    chosen = saved_value(memory.read_bytes()) if memory.exists() else own.as_uri()
    if url and url != chosen:
        raise Invalid(f"This server keeps its packs in {shown(chosen)}", hint="Leave out --store")
    return chosen


def _password_url(settings: Settings, token: str, origin: str) -> str | None:
    with closing(Pool(settings.database_url)) as pool, suppress(Invalid):  # They have one.
        owner = tokens.authenticate(pool, token)
        return users.password_link(pool, owner.tenant, owner.email).url(origin)
    return None


def _owners_token(settings: Settings, memory: Path) -> str:
    with closing(Pool(settings.database_url)) as pool:
        if memory.exists():
            with suppress(BvfsError):  # It was revoked.
                tokens.authenticate(pool, token := saved_value(memory.read_bytes()))
                return token
        if tenant := tenants.find(pool, TENANT):
            with pool.session(tenant.id) as session:
                token = tokens.issue(session, memberships.owners(session)[0].id).secret
        else:
            _, token = tenants.create(pool, TENANT, OWNER)
    write_atomically(memory, token.encode())
    return token
