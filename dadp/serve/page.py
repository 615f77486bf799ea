"""A view as HTML, with the report's own charts, tables and style."""

from pathlib import Path

from dadp.report.templates import render
from dadp.serve import agent_page, etc_page, parts
from dadp.serve.view import AgentView, EtcView, State, View
from dadp.serve.watch import SILENT_SECONDS

_HERE = Path(__file__).parent
_STATES: dict[State, str] = {
    "running": "Running.",
    "finished": "Finished. The market's last period is settled.",
    "not_started": "Not started yet.",
    "stopped": "Not running. It was stopped, or has failed.",
    "unresponsive": f"Not responding. Its process has shown no life for over {SILENT_SECONDS:g} s.",
    "disconnected": "Running, but not connected to the ETC.",
    "recovering": "Recovering after a restore. It takes its awards back from the agents first.",
    "unreadable": "Some of its folder cannot be read, so this page may be out of date.",
    "auction_lost": "Nothing was settled:",
    "price_at_cap": "Alarm:",
    "period_skipped": "The latest period was skipped:",
}


class Page:
    """This is the live page, with the script that refreshes it."""

    def __init__(self) -> None:
        self.script = (_HERE / "live.js").read_text(encoding="utf-8")

    def render(self, view: View) -> str:
        """Return the HTML for a view of the ETC or of an agent."""
        assert isinstance(view, EtcView | AgentView)
        content = etc_page.content(view) if isinstance(view, EtcView) else agent_page.content(view)
        detail = f"{view.cause}." if view.cause else ""
        if view.state == "running":
            detail = content.doing
        elif view.state == "disconnected" and content.present:
            detail = "Until the market answers, it goes by the plan below."
        tone = "good" if view.healthy else "bad"
        if view.state in ("not_started", "recovering"):
            tone = "warn"
        elif view.state == "running" and any(warning.code for warning in view.warnings):
            tone, detail = "warn", f"{detail} See the warnings below."
        return render(
            "serve/live.html",
            view=view,
            content=content,
            tone=tone,
            warnings=parts.folded(view.warnings),
            state=f"{_STATES[view.state]} {detail}",
            moment=lambda seconds: parts.moment(view, seconds),
        )
