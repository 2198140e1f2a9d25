"""The annotator's web server. It answers only its own page, on this machine."""

import io
import json
import logging
import re
import secrets
import socketserver
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any, NamedTuple

from zoo.annotate.editor import Editor, Request
from zoo.utils.errors import WriteError, ZooError, first_line

log = logging.getLogger(__name__)

LOOPBACK = "127.0.0.1"
# Any port will do, since an SSH tunnel may change it. The name is what DNS rebinding cannot fake.
ALLOWED_HOST = re.compile(rf"({re.escape(LOOPBACK)}|localhost)(:\d+)?")
MAX_REQUEST_BYTES = 2**20
STALE_ADDRESS = "This address is no longer valid: each run of zoo annotate has a new one. Open the one that it printed."
CONTENT_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
STATIC_FILES = {path.name: path for path in (Path(__file__).parent / "page").iterdir() if path.suffix in CONTENT_TYPES}
# kind/image/level/column/row.png
TILE_ROUTE = re.compile(r"(image|labels)/(\d{1,7})/(\d{1,2})/(\d{1,6})/(\d{1,6})\.png", re.ASCII)
SECURITY_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; form-action 'none'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


class Server(socketserver.ThreadingTCPServer):
    """Serves an editor, and listens from the moment it is made. `url` holds the token that every request needs."""

    daemon_threads = True
    allow_reuse_address = True
    request_queue_size = 64

    def __init__(self, editor: Editor, port: int = 0) -> None:
        try:
            super().__init__((LOOPBACK, port), _Handler)
        except (OSError, OverflowError) as error:
            raise ZooError(f"Port {port} cannot be used ({first_line(error)}). Leave out --port.") from error
        self.editor = editor
        self.action_lock = threading.Lock()
        self.token = secrets.token_urlsafe(24)
        self.url = f"http://{LOOPBACK}:{self.server_address[1]}/{self.token}/"

    def handle_error(self, *_: Any) -> None:
        log.debug("A connection broke off.", exc_info=True)


class _Response(NamedTuple):
    body: bytes
    content_type: str
    status: HTTPStatus = HTTPStatus.OK


def _json_response(content: Any, status: HTTPStatus = HTTPStatus.OK) -> _Response:
    return _Response(json.dumps(content).encode(), "application/json", status)


class _Handler(BaseHTTPRequestHandler):
    server: Server
    timeout = 30

    def do_GET(self) -> None:
        try:
            response = self._route()
        except (ZooError, OSError) as error:
            content = {"error": str(error), "unsaved": isinstance(error, WriteError | OSError)}
            response = _json_response(content, HTTPStatus.BAD_REQUEST)
        except Exception as error:
            log.exception("A request failed.")
            response = _json_response({"error": first_line(error)}, HTTPStatus.INTERNAL_SERVER_ERROR)
        self.send_response(response.status)
        for name, value in SECURITY_HEADERS.items():
            self.send_header(name, value)
        self.send_header("Content-Type", response.content_type)
        self.send_header("Content-Length", str(len(response.body)))
        self.end_headers()
        self.wfile.write(response.body)

    do_POST = do_GET

    def log_message(self, *_: Any, **__: Any) -> None:
        """Log nothing, since each line would hold the token."""

    def _route(self) -> _Response:
        path, _, _ = self.path.partition("?")
        token, _, route = path.removeprefix("/").partition("/")
        if not self._is_authorized(token):
            return self._refuse(HTTPStatus.FORBIDDEN, STALE_ADDRESS)
        return self._post(route) if self.command == "POST" else self._get(route)

    def _is_authorized(self, token: str) -> bool:
        host = self.headers.get("Host", "")
        return (
            ALLOWED_HOST.fullmatch(host) is not None
            and self.headers.get("Origin") in (None, f"http://{host}")
            and secrets.compare_digest(token.encode(), self.server.token.encode())
        )

    def _get(self, route: str) -> _Response:
        path = STATIC_FILES.get(route or "index.html")
        if path:
            return _Response(path.read_bytes(), f"{CONTENT_TYPES[path.suffix]}; charset=utf-8")
        if route == "images":
            return _json_response(self.server.editor.list_images())
        if match := TILE_ROUTE.fullmatch(route):
            kind, *numbers = match.groups()
            tile = self.server.editor.render_tile(kind, *map(int, numbers))
            buffer = io.BytesIO()
            tile.save(buffer, "PNG", compress_level=1)
            return _Response(buffer.getvalue(), "image/png")
        return self._refuse(HTTPStatus.NOT_FOUND, "There is no such page.")

    def _post(self, action: str) -> _Response:
        length = self.headers.get("Content-Length", "")
        if not re.fullmatch(r"[0-9]{1,9}", length) or int(length) > MAX_REQUEST_BYTES:
            message = f"Send a stated length of up to {MAX_REQUEST_BYTES}."
            return self._refuse(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, message)
        body = self.rfile.read(int(length))
        if action not in Editor.ACTIONS:
            return self._refuse(HTTPStatus.NOT_FOUND, "There is no such action.")
        try:
            content = json.loads(body)
        except (ValueError, RecursionError):
            raise ZooError("The request is not JSON.") from None
        request = Request.parse(content, action)
        with self.server.action_lock:
            return _json_response(self.server.editor.act(action, request))

    def _refuse(self, status: HTTPStatus, message: str) -> _Response:
        """Answer in plain text if a person opened the address, and in JSON if the page's script asked."""
        if "text/html" in self.headers.get("Accept", ""):
            return _Response(message.encode(), "text/plain; charset=utf-8", status)
        return _json_response({"error": message}, status)
