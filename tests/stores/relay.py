"""MinIO behind a relay, which a test gives the habits of another provider."""

import http.client
import threading
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.services import set_environment


def error(status, code, headers=()):
    return status, list(headers), f"<Error><Code>{code}</Code></Error>".encode()


class _Request(BaseHTTPRequestHandler):
    def forward(self):
        with closing(http.client.HTTPConnection("127.0.0.1", self.server.target)) as connection:
            connection.request(self.command, self.path, self.body, dict(self.headers))
            reply = connection.getresponse()
            return reply.status, reply.getheaders(), reply.read()

    def answer(self):
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.seen.append(self)
        status, headers, body = self.server.habit(self) or self.forward()
        self.send_response_only(status)
        for name, value in headers:
            if name.lower() not in ("content-length", "transfer-encoding"):
                self.send_header(name, value)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Connection", "close")
        self.end_headers()
        self.wfile.write(body)

    protocol_version = "HTTP/1.1"
    do_GET = do_PUT = do_POST = do_DELETE = answer


@contextmanager
def relaying(bucket, monkeypatch):
    """Its `habit` takes a request, and gives a status, headers and a body, or None to forward."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Request) as relay:
        relay.target, relay.seen, relay.habit = bucket.server.port, [], lambda _: None
        set_environment(monkeypatch, bucket.server.environment(relay.server_port))
        threading.Thread(target=relay.serve_forever, args=[0.01]).start()
        try:
            yield relay
        finally:
            relay.shutdown()
