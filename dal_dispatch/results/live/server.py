"""Serves the live page over HTTP, to this machine alone and only for reading."""

import contextlib
import re
import socketserver
import threading
import time
from collections.abc import Iterator, Sequence
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any, get_args

from dal_dispatch.errors import InputError
from dal_dispatch.results.live.curves import chart
from dal_dispatch.results.live.history import History, Quantity
from dal_dispatch.results.live.picture import Picture
from dal_dispatch.results.live.view import View
from dal_dispatch.results.plots.style import KINDS
from dal_dispatch.results.report.templates import templates

_FILES = {
    "/": ("page.html", "text/html"),
    "/now": ("now.html", "text/html"),
    "/refresh.js": ("refresh.js", "text/javascript"),
}
# Another name that resolves to loopback is another site's, whose scripts must not read the page.
# Any port will do, since an SSH tunnel may change it.
_OWN_HOST = re.compile(r"(localhost|127\.0\.0\.1|\[::1\])(:\d{1,5})?", re.IGNORECASE)
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; connect-src 'self'; style-src 'unsafe-inline';"
        " img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
_MOST_CONNECTIONS = 32


class LivePage:
    """Keeps the latest picture and the history, and renders them. Any thread may call it."""

    def __init__(self, sites: Sequence[str] = ()) -> None:
        self._sites = sites
        self._picture = Picture()
        self._history = History()
        self._lock = threading.Lock()
        self._templates = templates(Path(__file__).parent)

    def show(self, picture: Picture) -> None:
        with self._lock:
            self._picture = picture.copy()
            self._history.add(picture)

    def render(self, template: str, now: float) -> str:
        """Render a template. Ages count up to `now`, so they grow even if no more pictures come."""
        with self._lock:
            view = View(self._picture, now, self._sites)
            charts = {name: chart(self._history, name, now) for name in get_args(Quantity)}
        return self._templates.get_template(template).render(
            view=view, charts=charts, colours=KINDS, clock=time.strftime("%H:%M:%S")
        )


@contextlib.contextmanager
def serving(page: LivePage, port: int) -> Iterator[str]:
    """Serve the page while this is open, and give its address. Port 0 is any free one."""
    try:
        server = _Server(page, port)
    except OSError as error:
        raise InputError(
            f"port {port} cannot be used: {error.strerror}. Give another, or `--web 0` for any."
        ) from None
    with server:
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_address[1]}/"
        finally:
            server.shutdown()


class _Server(socketserver.ThreadingTCPServer):
    """Serves each connection from a thread, since browsers open spare ones and leave them idle."""

    allow_reuse_address = daemon_threads = True
    request_queue_size = _MOST_CONNECTIONS

    def __init__(self, page: LivePage, port: int) -> None:
        super().__init__(("127.0.0.1", port), _Handler)
        self.page = page
        self._free = threading.Semaphore(_MOST_CONNECTIONS)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._free.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            with contextlib.suppress(ConnectionError):  # the browser has left
                super().finish_request(request, client_address)
        finally:
            self._free.release()


class _Handler(BaseHTTPRequestHandler):
    """Answers GET. The base class refuses every other method."""

    server: _Server
    timeout = 5

    def do_GET(self) -> None:
        hosts = self.headers.get_all("Host", [])
        path = self.path.partition("?")[0]
        if len(hosts) != 1 or not _OWN_HOST.fullmatch(hosts[0]):
            self.send_error(HTTPStatus.FORBIDDEN, explain="Open it as localhost or 127.0.0.1")
        elif path not in _FILES:
            self.send_error(HTTPStatus.NOT_FOUND)
        else:
            template, kind = _FILES[path]
            body = self.server.page.render(template, time.monotonic()).encode(errors="replace")
            self.send_response(HTTPStatus.OK)
            self.send_header("Content-Type", f"{kind}; charset=utf-8")
            self.send_header("Content-Length", str(len(body)))
            for name, value in _HEADERS.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Log nothing: each open page asks once a second."""
