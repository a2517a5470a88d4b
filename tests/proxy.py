"""An HTTP proxy on loopback that records requests, delays them, and fails those that a test chooses."""

import http.client
import socket
import struct
import sys
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass, field
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, Self
from urllib.parse import urlsplit

_OF_ONE_HOP = ("connection", "keep-alive", "transfer-encoding", "expect")


@dataclass
class Request:
    """``path`` and ``query`` are as sent, still encoded. ``headers`` ignores case."""

    method: str
    path: str
    query: str
    headers: Message
    body: bytes = b""  # for the hook; not kept afterwards
    sent: int = 0  # bytes in the body of the answer


@dataclass
class Answer:
    """In place of the server's, which never sees the request."""

    status: int
    headers: Mapping[str, str] = field(default_factory=dict)
    body: bytes = b""


@dataclass
class CutShort:
    """The server's answer, with the connection closed after this share of its body."""

    share: float = 0.5


class Reset:
    """The connection is reset, and the server never sees the request."""


Hook = Callable[[Request], Answer | CutShort | Reset | None]


class Proxy:
    """``hook`` sees each request, one at a time, and returns None to let it through. It may be replaced.

    The Host header is passed on, so signatures hold and a server's links lead back through the proxy.
    """

    def __init__(
        self, upstream_url: str, delay_s: float = 0, hook: Hook | None = None, host: str = "127.0.0.1"
    ) -> None:
        """Any other ``host`` is for a network namespace that nothing else can reach."""
        self.host = host
        self.upstream, self.delay_s, self.hook = urlsplit(upstream_url).netloc, delay_s, hook
        self.requests: list[Request] = []
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        self._server = _Server(self)
        self.url = f"http://{self.host}:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._server.shutdown()
        self._server.server_close()
        for connection in list(self._server.connections):
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def note(self, request: Request) -> Answer | CutShort | Reset | None:
        with self._lock:
            self.requests.append(request)
            return self.hook(request) if self.hook else None


class _Server(ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self, proxy: Proxy) -> None:
        super().__init__((proxy.host, 0), _Handler)
        self.proxy, self.connections = proxy, set[socket.socket]()

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), ConnectionError):  # clients may hang up
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: _Server

    def handle(self) -> None:
        self.server.connections.add(self.connection)
        try:
            super().handle()
        finally:
            self.server.connections.discard(self.connection)

    def relay(self) -> None:
        path, _, query = self.path.partition("?")
        request = Request(self.command, path, query, self.headers, body := self._body())
        choice = self.server.proxy.note(request)
        request.body = b""
        time.sleep(self.server.proxy.delay_s)
        if isinstance(choice, Reset):
            self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            self.connection.close()
            self.close_connection = True
            return
        answer = choice if isinstance(choice, Answer) else self._forwarded(body)
        self.send_response_only(answer.status)
        for name, value in answer.headers.items():
            self.send_header(name, value)
        if "content-length" not in map(str.lower, answer.headers):
            self.send_header("Content-Length", str(len(answer.body)))
        self.end_headers()
        content = b"" if self.command == "HEAD" else answer.body
        if isinstance(choice, CutShort):
            content, self.close_connection = content[: int(len(content) * choice.share)], True
        request.sent = len(content)
        self.wfile.write(content)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = do_OPTIONS = relay

    def _body(self) -> bytes:
        if self.headers.get("Transfer-Encoding") != "chunked":
            return self.rfile.read(int(self.headers.get("Content-Length", 0)))
        chunks = []
        while size := int(self.rfile.readline().partition(b";")[0], 16):
            chunks.append(self.rfile.read(size + 2)[:-2])
        self.rfile.readline()
        return b"".join(chunks)

    def _forwarded(self, body: bytes) -> Answer:
        # Expect stays out of signatures, and this server has answered it already.
        headers = {name: value for name, value in self.headers.items() if name.lower() not in _OF_ONE_HOP}
        with closing(http.client.HTTPConnection(self.server.proxy.upstream, timeout=60)) as upstream:
            upstream.request(self.command, self.path, body or None, headers)
            response = upstream.getresponse()
            kept = {name: value for name, value in response.getheaders() if name.lower() not in _OF_ONE_HOP}
            return Answer(response.status, kept, response.read())

    def log_message(self, *_: Any) -> None:
        pass
