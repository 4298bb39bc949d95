"""Every failure that gaptune foresees. Each carries its command's exit code."""


class GaptuneError(Exception):
    """The root error. Its text is one complete message for the user."""

    exit_code = 1


class InputError(GaptuneError):
    """Bad input: the message names the cause and what would be accepted."""

    exit_code = 2


class SolverError(GaptuneError):
    """openEMS is missing or failed."""

    exit_code = 3


class DiskError(GaptuneError):
    """Results cannot be kept. It is no fault of a design, so a search or a sweep must not step over it."""

    exit_code = 2


class ConvergenceError(GaptuneError):
    """A computation ran, but its result cannot be trusted."""


class GaptuneWarning(UserWarning):
    """Something that the user should know, though the job goes on."""
