"""What a page asks of Postgres and the store."""

import pytest
from fastapi.testclient import TestClient

from bvfs_server.api.app import create_app
from bvfs_server.db.pipelines import Pipeline
from bvfs_server.services.files import browsing
from tests.server.pages import proof_in
from tests.server.sharing import share


@pytest.mark.parametrize("is_guest", [False, True])
def test_a_files_page_reads_it_once_in_as_few_transactions_at_any_depth(
    server, tenant, rest, guest, monkeypatch, is_guest
):
    paths = "top/note.txt", "top/a/b/c/d/note.txt"
    for path in paths:
        rest.put(path, b"text")
    share(rest.http, "top", user=guest.email, permission="edit")
    client = TestClient(create_app(server))
    proof, token = proof_in(client.get("/sign-in").text), (guest if is_guest else tenant).token
    client.post("/sign-in", data={"proof": proof, "token": token})
    sent, send, reads, read = [], Pipeline.send, [], browsing.read
    monkeypatch.setattr(Pipeline, "send", lambda self, some: (sent.extend(some), send(self, some)))
    monkeypatch.setattr(browsing, "read", lambda *what: (reads.append(what), read(*what))[1])
    transactions = set()
    for path in paths:
        sent.clear()
        assert f"/edit/{path}" in client.get(f"/files/{path}").text
        transactions.add(sum(statement.key[0] == "COMMIT" for statement in sent))
    assert (len(transactions), len(reads)) == (1, len(paths))
