"""Wire protocols as pure functions between bytes and values. Bad bytes raise `ProtocolError`."""
