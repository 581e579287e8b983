"""The device side of each wire protocol, and the emulated USB bus that connects these devices to the drivers."""
