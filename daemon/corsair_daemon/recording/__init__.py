"""The acknowledged stream that carries frames from the sequencer to the store. See `messages`."""
