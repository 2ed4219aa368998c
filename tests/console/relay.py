"""The network between browser and server, which a test can cut or stall."""

import http.client
import socket
import threading
from contextlib import ExitStack, closing, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Relay(ThreadingHTTPServer):
    request_queue_size = 64

    def __init__(self, cleanup: ExitStack, upstream_port: int) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.upstream_port = upstream_port
        self.url = f"http://127.0.0.1:{self.server_port}/"
        # Status, media type and body to give in place of the server's, by the start of the path.
        self.substitutes: dict[str, tuple[int, str, bytes]] = {}
        self.connections: set[socket.socket] = set()
        self.is_cut = False
        self.flowing = threading.Event()
        self.flowing.set()
        threading.Thread(target=self.serve_forever, daemon=True).start()
        cleanup.callback(self.server_close)
        cleanup.callback(self.shutdown)

    def cut(self) -> None:
        self.is_cut = True
        for connection in self.connections.copy():
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def stall(self) -> None:
        """Connections stay open, and nothing comes back."""
        self.flowing.clear()

    def mend(self) -> None:
        self.is_cut = False
        self.flowing.set()


class Handler(BaseHTTPRequestHandler):
    server: Relay

    def forward(self) -> None:
        self.server.connections.add(self.connection)
        with suppress(OSError, http.client.HTTPException):
            if not self.server.is_cut and not self.substitute():
                self.pass_on()
        self.server.connections.discard(self.connection)

    do_GET = do_POST = do_PUT = do_DELETE = forward

    def substitute(self) -> bool:
        for start, (status, media_type, body) in self.server.substitutes.copy().items():
            if self.path.startswith(start):
                self.send_response(status)
                self.send_header("Content-Type", media_type)
                self.end_headers()
                self.wfile.write(body)
                return True
        return False

    def pass_on(self) -> None:
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        with closing(http.client.HTTPConnection("127.0.0.1", self.server.upstream_port)) as upstream:
            upstream.request(self.command, self.path, body or None, dict(self.headers))
            response = upstream.getresponse()
            self.server.flowing.wait()
            self.send_response_only(response.status)
            for name, value in response.getheaders():
                if name.lower() != "transfer-encoding":
                    self.send_header(name, value)
            self.end_headers()
            while chunk := response.read1():
                self.server.flowing.wait()
                self.wfile.write(chunk)

    def log_message(self, format: str, *args: object) -> None:
        """Keeps the test's output short."""
