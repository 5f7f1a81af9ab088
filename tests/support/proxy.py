"""A loopback proxy in front of S3, which counts bytes and injects faults."""

import contextlib
import http.client
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace


def _signed(request, body):
    import botocore.session
    from botocore.auth import S3SigV4Auth
    from botocore.awsrequest import AWSRequest

    host = request.headers["Host"]
    fresh = AWSRequest(request.command, f"http://{host}{request.path}", {"Host": host}, body)
    if "Range" in request.headers:
        fresh.headers["Range"] = request.headers["Range"]
    S3SigV4Auth(botocore.session.get_session().get_credentials(), "s3", "us-east-1").add_auth(fresh)
    return dict(fresh.headers)


def _refusal(request, kind):
    status, _, code = kind.partition(" ")
    reply = f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode()
    reply = reply if code and request.command != "HEAD" else b""
    return int(status) if status.isdigit() else None, [("Content-Length", str(len(reply)))], reply


class _Server(ThreadingHTTPServer):
    request_queue_size = 512


@contextlib.contextmanager
def proxy(endpoint, fault=lambda request: None, before=lambda request: None, signs=False):
    """fault(request) may return "503", "403 AccessDenied", "reset", "cut" or "lost reply".

    before(request) may block without holding up other requests. With `signs`, fault may
    change the request's path, and it is signed afresh.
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
            status, headers, reply = _refusal(self, kind or "")
            if not status and kind != "reset":
                server = http.client.HTTPConnection(endpoint.removeprefix("http://"), timeout=30)
                with contextlib.closing(server):
                    own = _signed(self, body) if signs else dict(self.headers)
                    server.request(self.command, self.path, body, own)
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

    with _Server(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        seen.options = {"endpoint_url": f"http://127.0.0.1:{server.server_port}"}
        try:
            yield seen
        finally:
            server.shutdown()
