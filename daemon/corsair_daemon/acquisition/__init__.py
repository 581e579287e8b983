"""Carrying out plans: choosing the next frame, driving the devices, and resuming after a restart."""
