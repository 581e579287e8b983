"""The live view in a browser: a telemetry subscriber, a small web server, and the page in ``page/``."""
