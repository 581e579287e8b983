"""The commands that a daemon accepts, the server that answers them, and the client that sends them."""
