"""The devices' wire protocols, as pure functions between bytes and values. Invalid bytes raise `ProtocolError`."""
