"""Bench files and plan files: how they are read, and what they may contain."""
