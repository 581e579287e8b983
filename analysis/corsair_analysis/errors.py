"""The error that the analysis raises for input it cannot use."""


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""

    exit_status = 2
