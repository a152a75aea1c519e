import hmac
import json
import socket
import threading
import time
from contextlib import ExitStack
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from bvfs.model.errors import BvfsError
from bvfs_server.dev.engines import Nats
from bvfs_server.dev.processes import start_part
from bvfs_server.services.events import meter, webhooks
from bvfs_server.services.events.consumers import ATTEMPTS
from tests.mounts import eventually
from tests.server.clients import Device, new_folder
from tests.server.services.upkeep.test_keeper import NEW, OLD, prune_old
from tests.servers import administer, http_client, new_tenant, running_api, running_engine


class Receiver(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        seq = json.loads(body)["seq"]
        is_refused = self.path == "/picky" and seq in self.server.refusing
        self.server.posts.append((self.path, seq, is_refused, body, self.headers["Bvfs-Signature"]))
        self.send_response(500 if is_refused else 204)
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def receiver():
    with ThreadingHTTPServer(("127.0.0.1", 0), Receiver) as server:
        server.posts, server.refusing = [], set()
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever).start()
        yield server
        server.shutdown()


def seqs(receiver, path, refused=False):
    return sorted(seq for at, seq, was, *_ in receiver.posts if (at, was) == (path, refused))


@pytest.mark.parametrize("source", ["jetstream", "journal"])
def test_consumers_survive_a_bad_event_and_a_rebuild(
    own_server, receiver, source, tmp_path, monkeypatch
):
    monkeypatch.setenv("BVFS_RETRY_PAUSE", "0")
    with ExitStack() as stack:
        settings, tenant = own_server.settings, stack.enter_context(new_tenant(own_server))
        if source == "jetstream":
            nats = stack.enter_context(running_engine(Nats, tmp_path))
            settings = replace(settings, nats_url=nats.url)
        worker = start_part(settings, tmp_path / "log", "worker", "relay", "meter", "notifier")
        stack.callback(worker.stop)
        api = stack.enter_context(running_api(settings, tmp_path))
        device = Device(stack.enter_context(http_client(api.url, tenant.token)))

        def admin(*arguments):
            return administer(settings, *arguments, "--tenant", tenant.name)

        def dead(*flags):
            return [
                (d["consumer"], d["seq"]) for d in administer(settings, "events", "dead", *flags)
            ]

        def total(field):
            return sum(day[field] for day in admin("usage"))

        secret = admin("webhook", "add", f"{receiver.url}/picky")["secret"]
        admin("webhook", "add", f"{receiver.url}/willing")
        receiver.refusing.add(2)
        assert prune_old(device) == 4
        eventually(lambda: dead() == [("notifier", 2)], "the dead letter", 60)
        assert seqs(receiver, "/picky", refused=True) == [2] * ATTEMPTS
        assert (seqs(receiver, "/picky"), seqs(receiver, "/willing")) == ([3, 4], [2, 3, 4])

        eventually(lambda: total("changes") == 4, "the meter")
        assert (total("versions"), total("bytes")) == (2, len(OLD + NEW))
        counted = admin("usage")
        with tenant.session() as session:
            session.query("DELETE FROM usage")
        receiver.refusing.clear()
        assert admin("rebuild")[0]["queued"] == 3
        assert admin("usage") == counted
        eventually(lambda: seqs(receiver, "/picky") == [2, 3, 4], "what was missed")
        assert seqs(receiver, "/willing") == [2, 3, 4]

        receiver.refusing.add(device.apply(new_folder(b"late")) + 1)
        device.apply(new_folder(b"later"))
        eventually(lambda: ("notifier", 6) in dead(), "another dead letter", 60)
        receiver.refusing.clear()
        dead("--retry")
        eventually(lambda: seqs(receiver, "/picky") == [2, 3, 4, 5, 6], "the retry")
    logged = (tmp_path / "log").read_text()
    assert "notifier failed" in logged and "/picky" not in logged
    *_, body, header = next(post for post in receiver.posts if post[0] == "/picky")
    sent, signature = header.removeprefix("t=").split(",sha256=")
    assert abs(int(sent) - time.time()) < 300
    assert hmac.digest(secret.encode(), f"{sent}.".encode() + body, "sha256").hex() == signature


def test_the_meter_counts_a_change_once_however_its_events_come(device, server, tenant):
    device.save(b"a", b"12345")
    for seq in 2, 1, 2, 99:
        meter.handle(server, tenant.id, seq)
    days = meter.days(server.pool, tenant.id)
    assert (sum(day.changes for day in days), sum(day.bytes for day in days)) == (2, 5)


def test_a_webhook_that_hangs_is_waited_for_once(device, server, tenant, monkeypatch):
    monkeypatch.setattr(webhooks._client(), "timeout", 0.1)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        webhooks.add(server.pool, tenant.id, f"http://127.0.0.1:{silent.getsockname()[1]}/")
        seq = device.apply(new_folder(b"a"))
        for why in "ReadTimeout", "a moment ago":
            with pytest.raises(BvfsError, match=why):
                webhooks.handle(server, tenant.id, seq)


@pytest.mark.parametrize("url", ["", "127.0.0.1/x", "file:///x", "http://", "http://127.0.0.1:1e9"])
def test_a_bad_url_is_refused(server, tenant, url):
    said = administer(server.settings, "webhook", "add", url, "--tenant", tenant.name, status=1)
    assert "cannot be read" in said
