"""The errors meant for users. Each message names the cause and the remedy."""


class DaemonError(RuntimeError):
    """The daemon cannot be reached, or cannot do this in its present state."""

    exit_status = 1


class RequestError(DaemonError, ValueError):
    """A bench file, plan, key, address or command that cannot be used."""

    exit_status = 2
