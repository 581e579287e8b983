"""The error of an engine that cannot be set up or run."""


class EngineError(RuntimeError):
    """Stan could not be installed, compiled or run. The message names the cause and the remedy."""

    exit_status = 1
