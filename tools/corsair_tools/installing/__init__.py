"""The installation of the systemd services. The folder `files/` holds the units, udev rules and account definition."""
