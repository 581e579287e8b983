"""An emulated bench, whose devices answer the real drivers byte for byte through a pyusb backend."""
