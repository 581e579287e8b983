"""ZeroMQ addresses, keys and sockets, and the encoding of messages. See docs/protocol.md."""
