"""The HTTP side: a Flask application in a Waitress server."""

import logging
import sys
import threading
from typing import Any

import flask
import msgspec
import waitress
from waitress.channel import HTTPChannel
from waitress.server import BaseWSGIServer

from dadp.serve import feeds, metrics
from dadp.serve.hosts import Hosts, is_loopback
from dadp.serve.page import Page
from dadp.serve.view import AgentView
from dadp.serve.watch import Watch
from protocol.channel import listen
from protocol.settings.address import Address

logger = logging.getLogger(__name__)

HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; "
    "style-src 'unsafe-inline'; img-src data:; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}
MOST_IDLE = 100
"""Connections that are kept open without a request. Twice as many fit any system's open files."""


def make_app(watch: Watch, hosts: Hosts) -> flask.Flask:
    """Return the application that serves a party's page, metrics, health and plan."""
    app, page = flask.Flask(__name__, static_folder=None), Page()

    @app.before_request
    def check_host() -> flask.Response | None:
        if hosts.allows(flask.request.headers.get("Host", "")):
            return None
        text = "This server does not answer under that name. Start it with --allow-host NAME.\n"
        return flask.Response(text, 400, mimetype="text/plain")

    @app.after_request
    def add_headers(response: flask.Response) -> flask.Response:
        response.headers.update(HEADERS)
        return response

    @app.get("/")
    def whole_page() -> bytes:
        return page.render(watch.view()).encode(errors="backslashreplace")

    @app.get("/live.js")
    def script() -> flask.Response:
        return flask.Response(page.script, mimetype="text/javascript")

    @app.get("/metrics")
    def all_metrics() -> flask.Response:
        return flask.Response(metrics.render(watch.view()), content_type=metrics.CONTENT_TYPE)

    _add_plan_routes(app, watch)

    @app.get("/healthz")
    def health() -> tuple[flask.Response, int]:
        view = watch.view()
        said: dict[str, object] = {"ok": view.healthy, "state": view.state}
        if view.cause:
            said["cause"] = view.cause
        return flask.jsonify(said), 200 if view.healthy else 503

    return app


def _add_plan_routes(app: flask.Flask, watch: Watch) -> None:
    def agents_view() -> AgentView:
        view = watch.view()
        if not isinstance(view, AgentView):
            flask.abort(_missing("Only an agent has a plan and its prices. Serve its folder."))
        return view

    @app.get("/plan.json")
    def plan() -> flask.Response:
        view = agents_view()
        if not (view.plan and view.plan.periods):
            return _missing(" ".join(view.faults) or "This agent has no plan at present.")
        return flask.Response(msgspec.json.encode(view.plan), mimetype="application/json")

    @app.get("/prices.json")
    def prices() -> flask.Response:
        return flask.Response(feeds.prices(agents_view().plan), mimetype="application/json")


def _missing(why: str) -> flask.Response:
    return flask.make_response({"error": why}, 404)


class _Connection(HTTPChannel):  # type: ignore[misc]
    """A new one displaces the longest idle. Waitress alone would stop accepting at its limit."""

    def add_channel(self, map: dict[int, Any] | None = None) -> None:
        others = (each for each in self._map.values() if isinstance(each, HTTPChannel))
        idle = [each for each in others if not (each.requests or each.will_close)]
        if len(idle) >= MOST_IDLE:
            min(idle, key=lambda each: each.last_activity).will_close = True
        super().add_channel(map)


def start_server(app: flask.Flask, address: Address) -> str:
    """Answer requests in the background until the process ends, and return the page's URL."""
    sockets = listen(address, "--listen or --port")
    if address.port == 0:  # each address of the host has got another port
        while len(sockets) > 1:
            sockets.pop().close()
    if not is_loopback(address.host):
        logger.warning("The page has no login: whoever reaches this port can read it.")
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)
    polled: dict[int, Any] = {}
    server = waitress.create_server(
        app,
        map=polled,
        sockets=sockets,
        ident="dadp",
        connection_limit=2 * MOST_IDLE,
        # With these sizes it never spills into a temporary file, which could land in the folder.
        max_request_body_size=1024,
        outbuf_overflow=sys.maxsize,
    )
    for listener in polled.values():
        if isinstance(listener, BaseWSGIServer):
            listener.channel_class = _Connection
    threading.Thread(target=server.run, daemon=True).start()
    host = {"*": "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "::1"}.get(address.host, address.host)
    return f"http://{Address(host, sockets[0].getsockname()[1])}/"
