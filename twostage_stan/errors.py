"""Failures that a user can act on. Each message names the cause and the fix."""


class TwoStageError(Exception):
    """A failure that the command line reports in one message, without a traceback."""

    exit_status = 1


class InputError(TwoStageError, ValueError):
    """The data or the options cannot be used as given."""

    exit_status = 2
