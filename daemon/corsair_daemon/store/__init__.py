"""The run store: standard Zarr v3 that grows by durable commits. See docs/reference/run-format.md."""
