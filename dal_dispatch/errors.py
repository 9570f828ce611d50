"""The two errors that reach users. The command line prints them without a traceback."""


class InputError(ValueError):
    """Bad input. Each problem is one line that names the place, the cause and the fix."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


class RunError(RuntimeError):
    """A run that could not start or go on, though its input was sound."""
