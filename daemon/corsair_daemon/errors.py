"""The errors meant for users. Each message names the cause and the remedy."""


class DaemonError(RuntimeError):
    """The daemon cannot be reached, or cannot carry out a command in its present state.

    A command-line program ends with its `exit_status`, which is 1.
    """

    exit_status = 1


class RequestError(DaemonError, ValueError):
    """A bench file, plan, key, address or command cannot be used as it was given. Its `exit_status` is 2."""

    exit_status = 2
