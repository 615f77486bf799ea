"""The two failures that reach a user as a message, never as a traceback."""


class InputError(Exception):
    """Bad input or usage (exit status 2). Each fault names the file, the field and the remedy."""

    def __init__(self, *faults: str) -> None:
        super().__init__("\n".join(faults))
        self.faults = faults


class RunError(Exception):
    """A run that could not go on (exit status 1)."""
