"""What an agent, a node or a zone may be called."""

from protocol.terms import ETC, MAX_NAME


def name_fault(name: object) -> str | None:
    """Say what is wrong with a name, or return None if nothing is."""
    if not isinstance(name, str) or not name.strip():
        return "is missing. Give each agent a name, in quotes."
    if len(name) > MAX_NAME:
        return f"is longer than {MAX_NAME} characters. Shorten it."
    if any(ord(c) < 32 or 127 <= ord(c) < 160 or 0xD800 <= ord(c) < 0xE000 for c in name):
        return "holds a line break or a control character. Remove it."
    return f"is {ETC}, which is the coordinator's. Choose another." if name == ETC else None
