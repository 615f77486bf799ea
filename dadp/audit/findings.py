"""What an audit finds."""

from dataclasses import dataclass, field
from typing import Any, Literal

FORMAT = 1

Check = Literal["integrity", "flow", "equality", "secret", "inference"]
Severity = Literal["violation", "note"]
Level = Literal["nothing", "quantity", "curve"]


@dataclass(frozen=True)
class Finding:
    """One violation or note, with whom it concerns and what to do about it."""

    check: Check
    severity: Severity
    observer: str | None
    """Who could learn something, or whose log is at fault."""
    subject: str | None
    message: str
    remedy: str = ""
    recovered: dict[str, float] = field(default_factory=dict)
    carrier: str | None = None
    period: int | None = None
    record: int | None = None
    """Its number in the log."""
    error: float | None = None
    """The largest relative error of `recovered`, where the subject's own file is at hand."""


@dataclass(frozen=True)
class Audit:
    """The findings of all checks, with who and how much was checked."""

    findings: list[Finding]
    observers: list[str]
    subjects: list[str]
    messages: int
    private_files: int
    standing: dict[str, str] = field(default_factory=dict)
    """For each agent that was audited without its ETC, whether it was ever singled out."""

    @property
    def violations(self) -> list[Finding]:
        """Return the findings that are violations, and not mere notes."""
        return [finding for finding in self.findings if finding.severity == "violation"]

    @property
    def ok(self) -> bool:
        """Return whether no check found a violation."""
        return not self.violations

    def levels(self) -> dict[tuple[str, str], Level]:
        """Return the most that each observer recovered of each subject, where it is anything."""
        levels: dict[tuple[str, str], Level] = {}
        for finding in self.findings:
            known = finding.recovered.keys() - {"power"}  # a store's is neither
            if known and finding.observer and finding.subject:
                pair = finding.observer, finding.subject
                if levels.get(pair) != "curve":
                    levels[pair] = "quantity" if "quantity" in finding.recovered else "curve"
        return levels

    def verdict(self) -> str:
        """Return the outcome in one sentence."""
        checked = f"{self.messages:,} logged messages"
        if count := len(self.violations):
            checks = ", ".join(sorted({finding.check for finding in self.violations}))
            return f"Audit: {count} violation{'s' if count > 1 else ''} ({checks}) in {checked}."
        notes = len(self.findings)
        return f"Audit: no violation in {checked}; {notes} note{'' if notes == 1 else 's'}."

    def rows(self) -> list[dict[str, Any]]:
        """Return each finding as a dictionary of its fields."""
        return [dict(vars(finding)) for finding in self.findings]

    def to_json(self) -> dict[str, Any]:
        """Return what `dadp audit --json` prints."""
        standing = {"standing": self.standing} if self.standing else {}
        return {"format": FORMAT, "ok": self.ok, "findings": self.rows()} | standing
