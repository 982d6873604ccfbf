"""Serving the page to this computer alone."""

from __future__ import annotations

import os
import socket
import webbrowser
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import uvicorn
from shiny import App, Inputs, Outputs, Session, reactive
from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from optdesign.app import starts
from optdesign.app.page import page
from optdesign.app.study import Study
from optdesign.app.wiring import Window
from optdesign.errors import InputError

_LOOPBACK = "127.0.0.1"
#: The browser then loads nothing from elsewhere, and no other site can show the page in a frame.
#: It also skips two inline scripts of Shiny, for spinners and dates, which the page does not use.
_POLICY = (
    "default-src 'self'; img-src 'self' data:; style-src 'self' 'unsafe-inline'; "
    "frame-ancestors 'none'; base-uri 'none'; form-action 'none'"
)
_GOODBYE = 1  # second, for which open pages may delay the end


def serve(problem: str | None, port: int, browser: bool, say: Callable[[str], None]) -> None:
    """Run until Ctrl-C. Port 0 is any free one."""
    study = Study(starts.start(starts.FIRST) if problem is None else starts.from_disk(problem))
    try:
        with _listening(port) as listener, suppress(KeyboardInterrupt):
            port = listener.getsockname()[1]
            app = partial(_guarded, _app(study, search=problem is None), port)
            say(f"The page is at http://{_LOOPBACK}:{port}/. Press Ctrl-C to close it.")
            if browser:
                webbrowser.open(f"http://{_LOOPBACK}:{port}/")
            config = uvicorn.Config(
                app, log_level="warning", interface="asgi3", timeout_graceful_shutdown=_GOODBYE
            )
            uvicorn.Server(config).run([listener])
    finally:
        study.close()


def _listening(port: int) -> socket.socket:
    try:
        return socket.create_server((_LOOPBACK, port))
    except (OSError, OverflowError) as error:
        reason = (
            os.strerror(error.errno or 0) if isinstance(error, OSError) else "There is none such"
        )
        raise InputError(f"Cannot use port {port}. {reason}. Give another with --port.") from None


def _app(study: Study, search: bool) -> App:
    begun = False

    def server(inputs: Inputs, _output: Outputs, session: Session) -> None:
        nonlocal begun
        Window(study, inputs, session)
        if not begun:
            with reactive.isolate():
                study.change(study.source(), "file")
                if search:
                    study.search()
        begun = True

    return App(page(), server, static_assets=Path(__file__).parent / "static")


async def _guarded(app: ASGIApp, port: int, scope: Scope, receive: Receive, send: Send) -> None:
    """Refuse what another site has asked for, even under a name that it has pointed here."""

    async def with_policy(message: Message) -> None:
        if message["type"] == "http.response.start":
            headers = MutableHeaders(scope=message)
            headers["content-security-policy"] = _POLICY
            headers["x-content-type-options"] = "nosniff"
        await send(message)

    if scope["type"] == "lifespan" or _is_from_the_page(Headers(scope=scope), port):
        await app(scope, receive, with_policy)
    elif scope["type"] == "websocket":
        await send({"type": "websocket.close"})
    else:
        refusal = (
            f"Only the page itself is answered. Type http://{_LOOPBACK}:{port}/ as the address."
        )
        await PlainTextResponse(refusal, 403)(scope, receive, send)


def _is_from_the_page(headers: Headers, port: int) -> bool:
    host, ending = headers.get("host", ""), f":{port}" * (port != 80)
    return (
        host in (f"{_LOOPBACK}{ending}", f"localhost{ending}")
        and headers.get("origin", f"http://{host}") == f"http://{host}"
        and headers.get("sec-fetch-site", "none") in ("none", "same-origin")
    )
