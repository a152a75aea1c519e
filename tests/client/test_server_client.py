import gc
import threading
from contextlib import closing
from http.server import BaseHTTPRequestHandler, HTTPServer

import httpx
import pytest

from bvfs.client.server_client import ServerClient, ServerUnavailable
from bvfs.client.server_store import ServerStore
from bvfs.protocol import wire
from bvfs.stores.retrying import probe
from bvfs.vault.upload.store_connection import PATIENCE_SECONDS


class Bytes(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(206)
        self.send_header("Content-Length", "5")
        self.end_headers()
        self.wfile.write(b"bytes")


def test_a_reply_is_freed_without_the_garbage_collector():
    def replies():
        return sum(type(each) is httpx.Response for each in gc.get_objects())

    with HTTPServer(("127.0.0.1", 0), Bytes) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        gc.disable()
        try:
            before = replies()
            with closing(ServerClient(url)) as client:
                for _ in range(5):
                    assert client.get(wire.Signed(f"{url}/pack", ()), 0, 5) == b"bytes"
                assert replies() <= before
        finally:
            gc.enable()
            server.shutdown()


def test_a_probe_gives_up_on_a_silent_server_sooner_than_a_call():
    waits = []

    def silent(request):
        waits.append(request.extensions["timeout"]["read"])
        raise httpx.ReadTimeout("timed out")

    client = ServerClient("http://127.0.0.1:1", "token")
    client._http = httpx.Client(transport=httpx.MockTransport(silent))
    with pytest.raises(ServerUnavailable):
        probe(ServerStore(client))
    assert waits[0] + PATIENCE_SECONDS <= 20
