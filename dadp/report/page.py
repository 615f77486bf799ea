"""One self-contained HTML page for a run, for the ETC's folder, or for one agent's."""

from pathlib import Path

from dadp.audit.findings import Audit
from dadp.audit.run import audit
from dadp.parties import find_parties
from dadp.report.market_page import MarketPage
from dadp.report.statement_page import statement_page
from dadp.report.templates import render
from dadp_io.errors import InputError
from dadp_io.host.files import replacing
from deploy.folders import REPORT_FILE


def write_report(folder: Path, allow_code: bool = False, audited: Audit | None = None) -> Path:
    """Write the report into a folder, and return its path.

    It shows what the folder holds and no more. Custom curves are run only if allowed.
    """
    if folder.is_file():
        raise InputError(f"{folder}: this is a file. Name a run folder, or one party's folder.")
    parties = find_parties(folder)
    if parties[0].is_etc and parties[0].folder:
        audited = audited or audit(folder)
        page = MarketPage(parties[0].folder, parties[1:], allow_code, audited.subjects).page()
    elif len(parties) == 1:
        page = statement_page(parties[0])
    else:
        raise InputError(f"{folder}: it has no ETC's folder. Add it, or name one agent's folder.")
    audited = audited or audit(folder)
    # Findings quote recovered curves, which a page made from the ETC's folder must not show.
    verdict = {"ok": audited.ok, "text": audited.verdict()}
    with replacing(folder / REPORT_FILE) as file:
        file.write(render("report/report.html", **page, verdict=verdict))
    return folder / REPORT_FILE
