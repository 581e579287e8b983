"""`corsair watch --web` and a headless Chromium, for the live view's tests and its benchmark."""

import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from playwright.sync_api import Browser, sync_playwright
from rig import CORSAIR, Service

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")


@contextmanager
def viewer(folder: Path, *options: object) -> Iterator[tuple[Service, str]]:
    """Serve the live view on a free port, and yield its process and the address that it printed."""
    command = [*CORSAIR, "watch", "--web", "--port", 0, *options]
    with Service(command, folder / "viewer.log").start(stdout=subprocess.PIPE) as service:
        with service.process.stdout as printed:
            address = printed.readline().decode().strip()
        assert address, service.log.read_text()
        yield service, address


@contextmanager
def chromium() -> Iterator[Browser]:
    """Start the system's Chromium. Playwright only drives it, and downloads no browser of its own."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=["--disable-gpu", "--disable-quic"])
        yield browser
        browser.close()


def shown(page: Any, expression: str) -> Any:
    """Evaluate JavaScript in which `live` is the page's module, with its `frame` and `charts`."""
    return page.evaluate(f"import('/page/live.js').then((live) => {expression})")
