"""The `corsair` command, and work that joins the daemon and the analysis."""
