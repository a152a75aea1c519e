import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection, IncompleteRead
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from benchmark.proxy import Proxy
from tests.mounts import eventually

BODY = b"GET / HTTP/1.1\r\n\r\n" * 1000


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def answer(self):
        if self.headers["Transfer-Encoding"]:
            while self.rfile.readline() != b"0\r\n":
                pass
            self.rfile.readline()
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(BODY), BODY))

    do_GET = do_PUT = answer


@pytest.fixture
def proxy():
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        with Proxy(server.server_port) as proxy:
            yield proxy
        server.shutdown()


@pytest.fixture
def send(proxy):
    def send(method, body=None):
        connection.request(method, "/", body)
        return connection.getresponse().read()

    with closing(HTTPConnection("127.0.0.1", proxy.port, timeout=20)) as connection:
        yield send


def test_requests_are_counted_whatever_their_bodies_hold(proxy, send):
    assert send("PUT", BODY) == send("PUT", iter([BODY, BODY])) == send("GET") == BODY
    assert proxy.requests == {"PUT": 2, "GET": 1}
    assert proxy.bytes_up // len(BODY) == proxy.bytes_down // len(BODY) == 3


def test_each_request_is_delayed(proxy, send):
    proxy.delay, began = 0.05, time.monotonic()
    assert send("GET") == send("GET") == BODY
    assert time.monotonic() - began >= 0.1


def test_only_the_chosen_replies_are_cut(proxy, send):
    proxy.cut_replies(100, only="GET")
    assert send("PUT", b"x") == BODY
    with pytest.raises(IncompleteRead):
        send("GET")


def test_a_stalled_reply_goes_on_once_healed(proxy, send):
    proxy.stall(100)
    with ThreadPoolExecutor() as pool:
        reply = pool.submit(send, "GET")
        eventually(lambda: proxy.bytes_down == 100, "the start of the reply")
        assert not reply.done()
        proxy.heal()
        assert reply.result() == BODY


def test_going_offline_drops_open_connections(proxy, send):
    send("GET")
    proxy.go_offline()
    with pytest.raises(ConnectionError):
        send("GET")
