"""The report: what it may show, and how it lays out in a browser."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

import dadp
from deploy.scenario.synthetic import random_market

MEASURE = """<script>
onload = () => {
  const page = frames[0].document, problems = [];
  for (const figure of page.querySelectorAll("figure")) {
    const labels = [...figure.querySelectorAll(".tick, .axis, figcaption, li")];
    const boxes = labels.map(label => label.getBoundingClientRect());
    boxes.forEach((a, i) => {
      if (a.left < 0 || a.right > frames[0].innerWidth)
        problems.push("outside: " + labels[i].textContent);
      boxes.slice(0, i).forEach((b, j) => {
        if (a.left < b.right - 1 && b.left < a.right - 1
            && a.top < b.bottom - 1 && b.top < a.bottom - 1)
          problems.push("overlap: " + labels[i].textContent + " / " + labels[j].textContent);
      });
    });
    for (const axis of figure.querySelectorAll(".axis"))
      if (!/\\(.+\\)/.test(axis.textContent)) problems.push("no unit: " + axis.textContent);
  }
  if (page.documentElement.scrollWidth > frames[0].innerWidth) problems.push("scrolls sideways");
  const figures = page.querySelectorAll("figure").length;
  document.body.textContent = JSON.stringify({problems, figures});
};
</script>"""


@pytest.mark.parametrize("name", ["city", "winter-day", "250 agents", "day-ahead", "zones"])
@pytest.mark.thorough
def test_the_page_lays_out_on_a_phone_and_a_desk(tmp_path, name):
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    large = name == "250 agents"
    dadp.run(
        dadp.build(**random_market(1, 150, 100, "mixed")) if large else dadp.example(name),
        tmp_path / "r",
    )
    page = dadp.report(tmp_path / "r").read_text()
    assert not re.search(r"<script|\bsrc=|href=|url\(|\bnan\b", page)
    for width in (360, 1280):
        frame = tmp_path / "frame.html"
        frame.write_text(
            f'<iframe width="{width}" height="800" srcdoc="{html.escape(page)}"></iframe>{MEASURE}'
        )
        flags = [
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
        ]
        flags += [
            f"--user-data-dir={tmp_path / 'profile'}",
            *["--no-sandbox"] * (os.geteuid() == 0),
        ]
        dom = subprocess.run(
            [browser, *flags, "--dump-dom", frame.as_uri()],
            capture_output=True,
            text=True,
            timeout=120,
        ).stdout
        measured = json.loads(html.unescape(re.search(r"<body>(\{.*\})</body>", dom)[1]))
        assert measured["problems"] == []
        assert measured["figures"] >= (20 if name in ("city", "winter-day") else 10)


def test_each_folder_shows_only_what_it_holds(tmp_path):
    dadp.run(dadp.example("city"), tmp_path)
    whole, etc, own = (
        dadp.report(tmp_path / part).read_text() for part in ("", "etc", "agents/LA1")
    )
    for private in ("Supply and demand", "comfort band", "Kelly"):
        assert private in whole
        assert private not in etc
    assert all("Audit: no violation" in page for page in (whole, etc, own))
    assert "Convergence" in etc
    assert "Statement of LA1" in own
    assert "comfort band" in own
    assert "LA2" not in own
