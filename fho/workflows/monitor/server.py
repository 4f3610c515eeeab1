"""Serves the live page from its own thread. It only ever reads the latest `Status`, and opens no file by request."""

import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import uvicorn
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, Response
from starlette.routing import Route

from fho.errors import InputError
from fho.report import live
from fho.workflows.monitor.status import Status

HOST = "127.0.0.1"
HEADERS = {
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Content-Security-Policy": "default-src 'none'; script-src 'unsafe-inline'; connect-src 'self'; "
    "style-src 'unsafe-inline'; img-src data: blob:; frame-ancestors 'none'",
}


def listen(port: int) -> socket.socket:
    try:
        return socket.create_server((HOST, port))
    except OSError:
        raise InputError(
            f"--port {port}: that port is in use or not allowed. If another monitor is already running on it, use "
            "its page. Otherwise choose another port, or --port 0 for a free one."
        ) from None


def application(status: Callable[[], Status]) -> Starlette:
    def page(_: Request) -> Response:
        return HTMLResponse(live.page(), headers=HEADERS)

    async def state(_: Request) -> Response:
        return JSONResponse(status().state(), headers=HEADERS)

    def view(_: Request) -> Response:
        return Response(status().view, media_type="application/json", headers=HEADERS)

    routes = [Route("/", page), Route("/state.json", state), Route("/view.json", view)]
    # Without this, a web site could read the page by pointing a name of its own at 127.0.0.1.
    hosts = Middleware(TrustedHostMiddleware, allowed_hosts=[HOST, "localhost"], www_redirect=False)
    return Starlette(routes=routes, middleware=[hosts])


@contextmanager
def serving(listener: socket.socket, status: Callable[[], Status]) -> Iterator[str]:
    """Yields the page's address."""
    config = uvicorn.Config(
        application(status), log_level="critical", lifespan="off", ws="none", timeout_graceful_shutdown=1
    )
    server = uvicorn.Server(config)
    address = f"http://{HOST}:{listener.getsockname()[1]}/"
    thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
    thread.start()
    try:
        yield address
    finally:
        server.should_exit = True
        thread.join(3)
