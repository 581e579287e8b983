"""Setting up the services on a computer. `files/` holds what systemd and udev read."""
