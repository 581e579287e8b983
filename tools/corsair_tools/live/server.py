"""The web server of `corsair watch --web`. It listens on 127.0.0.1, and passes nothing on to the daemon.

A page asks for each update over a WebSocket once it has drawn the last, so a slow page only misses frames. An update is
a JSON object with what has changed. If it has a `frame`, the pixels follow in a binary message.
"""

import asyncio
import contextlib
import json
import os
import re
import socket
import threading
import time
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from aiohttp import WSMsgType, web
from aiohttp.typedefs import Handler

from corsair_daemon import Client, RequestError

from ..cli.status import clock_time, describe, event_in_words
from .feed import SILENCE_S, Feed
from .quick_look import quick_look

HOST, USUAL_PORT = "127.0.0.1", 5680
_PAGE = Path(__file__).with_name("page")
_POLL_S, _LONGEST_WAIT_S = 0.015, 0.5
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'; form-action 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cross-Origin-Opener-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


def serve(connect: Callable[[], Client], port: int | None, retardance_deg: float) -> None:
    """Print the address of the live view, and serve it until Ctrl-C or SIGTERM.

    `connect` makes a new client of the daemon, which need not be running. The quick look assumes `retardance_deg`.
    """
    connect().close()  # A bad address or key file is refused now, and not on the page.
    feed = Feed(connect)

    async def index(_: web.Request) -> web.StreamResponse:
        return web.FileResponse(_PAGE / "index.html")

    async def updates(request: web.Request) -> web.StreamResponse:
        link = web.WebSocketResponse(compress=False, max_msg_size=256)
        await link.prepare(request)
        with contextlib.suppress(ConnectionError):
            await _Page(feed, link, retardance_deg).serve()
        return link

    app = web.Application(middlewares=[_own_pages_only])
    app.add_routes([web.get("/", index), web.get("/updates", updates), web.static("/page", _PAGE)])
    with _listen(port) as listener:
        threading.Thread(target=feed.follow, name="telemetry", daemon=True).start()
        print(f"http://{HOST}:{listener.getsockname()[1]}/", flush=True)
        web.run_app(app, sock=listener, print=None, access_log=None, shutdown_timeout=0.1)


def _listen(port: int | None) -> socket.socket:
    """Listen on this port. If none is given, take the usual one or else any that is free."""
    try:
        return socket.create_server((HOST, USUAL_PORT if port is None else port))
    except OSError as error:
        if port is None:
            return _listen(0)
        raise RequestError(
            f"cannot listen on port {port}: {os.strerror(error.errno or 0)}; give another --port"
        ) from None


@web.middleware
async def _own_pages_only(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Refuse requests that another site makes through the user's browser.

    A browser lets any site open a WebSocket, but names that site in `Origin`. A site that points its own name at this
    computer shows in `Host`. The port is not checked, so that an SSH tunnel may use another.
    """
    host = request.headers.get("Host", "")
    is_local = re.fullmatch(r"(127\.0\.0\.1|localhost)(:\d+)?", host)
    if not is_local or request.headers.get("Origin", f"http://{host}") != f"http://{host}":
        raise web.HTTPForbidden(text="Open the address that `corsair watch --web` printed.")
    response = await handler(request)
    if not response.prepared:
        response.headers.update(_HEADERS)
    return response


class _Page:
    """One open page, and what it has been sent."""

    def __init__(self, feed: Feed, link: web.WebSocketResponse, retardance_deg: float) -> None:
        self._feed, self._link, self._retardance_deg = feed, link, retardance_deg
        self._sent: dict[str, object] = {}

    async def serve(self) -> None:
        """Answer each request with an update, as soon as there is news. A hidden page asks for none of the frames."""
        async for request in self._link:
            if request.type != WSMsgType.TEXT:
                return
            wants_frames, deadline = request.data == "frames", time.monotonic() + _LONGEST_WAIT_S
            while not (news := self._news(wants_frames)) and time.monotonic() < deadline:
                await asyncio.sleep(_POLL_S)
            self._sent |= news
            # JSON has no NaN or infinity, so each becomes null.
            update = json.loads(json.dumps(self._update(news)), parse_constant=lambda _: None)
            await self._link.send_json(update)
            if "view" in news:
                await self._link.send_bytes(news["view"]["pixels"])

    def _news(self, wants_frames: bool) -> dict[str, Any]:
        """Return those of the feed's values that this page has not been sent."""
        feed = self._feed
        latest = {"status": feed.status, "events": feed.events, "history": feed.history.samples}
        values = latest | {"view": feed.view if wants_frames else None}
        return {name: value for name, value in values.items() if value and value is not self._sent.get(name)}

    def _update(self, news: dict[str, Any]) -> dict[str, Any]:
        feed = self._feed
        silent_s = time.monotonic() - feed.heard_at
        update: dict[str, Any] = {
            "silent_s": silent_s if silent_s > SILENCE_S or not feed.status else None,
            "trouble": feed.trouble,
            "daemon_utc": feed.status and feed.status.time_utc + silent_s,
            "history": news.get("history"),
        }
        if status := news.get("status"):
            update |= {"status": asdict(status), "rows": describe(status)}
        if events := news.get("events"):
            update["events"] = [[clock_time(each["time_utc"]), each["level"], event_in_words(each)] for each in events]
        if view := news.get("view"):
            curve = view["curve"]
            update["frame"] = view["frame"] | {
                "shape": view["shape"],
                "dtype": view["dtype"],
                "points": curve["points"] if curve else [],
                "quick_look": curve and quick_look(curve, self._retardance_deg),
            }
        return update
