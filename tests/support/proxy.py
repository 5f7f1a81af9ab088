"""A loopback proxy in front of S3, which counts bytes and injects faults."""

import contextlib
import http.client
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace


@contextlib.contextmanager
def proxy(endpoint, fault=lambda request: None, before=lambda request: None):
    """fault(request) may return a status such as "503", or "reset", "cut" or "lost reply".

    before(request) may block without holding up other requests.
    """
    seen = SimpleNamespace(requests=0, faults=0, bytes=0, options=None)
    lock = threading.Lock()

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True

        def relay(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            before(self)
            with lock:
                seen.requests += 1
                self.number = seen.requests
                kind = fault(self)
                seen.faults += kind is not None
            status, headers, reply = (
                int(kind) if str(kind).isdigit() else None,
                [("Content-Length", "0")],
                b"",
            )
            if not status and kind != "reset":
                server = http.client.HTTPConnection(endpoint.removeprefix("http://"), timeout=30)
                with contextlib.closing(server):
                    server.request(self.command, self.path, body, dict(self.headers))
                    answer = server.getresponse()
                    status, reply = answer.status, answer.read()
                    headers = [(k, v) for k, v in answer.getheaders() if k != "Transfer-Encoding"]
                    if answer.chunked:
                        headers.append(("Content-Length", str(len(reply))))
            self.close_connection = kind is not None
            if kind in ("reset", "lost reply"):
                return
            self.send_response_only(status)
            for name, value in [*headers, *[("Connection", "close")] * self.close_connection]:
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(reply[: len(reply) // 2] if kind == "cut" else reply)
            with lock:
                seen.bytes += len(reply)

        do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        seen.options = {"endpoint_url": f"http://127.0.0.1:{server.server_port}"}
        try:
            yield seen
        finally:
            server.shutdown()
