"""The two failures that reach a user as a message, never as a traceback."""

from dadp_io.notes import Fault


class InputError(Exception):
    """Bad input or usage (exit status 2). Each fault names the file, the field and the remedy."""

    def __init__(self, *faults: str, code: str = "invalid") -> None:
        """`code` goes to each fault that is plain text."""
        super().__init__("\n".join(faults))
        self.faults = tuple(f if isinstance(f, Fault) else Fault(code, f) for f in faults)

    @property
    def code(self) -> str:
        """Return the code of its first fault."""
        return self.faults[0].code


class RunError(Exception):
    """A run that could not go on (exit status 1)."""
