"""Taking or ending a lock, in step with the replica that the command runs in."""

from typing import Any

from bvfs.cli.shared.servers import Target, id_on_server
from bvfs.control.session import open_session
from bvfs.namespace import paths


def ask_about_lock(target: Target, method: str, **query: bool) -> Any:
    if target.place is None:
        return target.client.ask(method, "/v1/nodes/root/lock", path=target.path, **query)
    with open_session(target.place.folder) as session:
        session.holder().exchange()  # Whoever locks the file next must get all that was saved.
        path = paths.canonical(session.rows, target.place.path, follow=True)
        name = b""
        if paths.find(session.rows, path) is None:  # A lock outlasts its file.
            path, name = paths.split(path)
        route = f"/v1/nodes/{id_on_server(session.rows, path)}/lock"
        answer = target.client.ask(method, route, path=name.decode(errors="replace"), **query)
        session.holder().exchange()  # A save may have come just before the lock.
        return answer
