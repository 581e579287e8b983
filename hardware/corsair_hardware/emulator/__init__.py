"""An emulated bench: devices that answer the drivers byte for byte, as a pyusb backend."""
