"""Running the manual's commands and snippets as they are printed."""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

ROOT = Path(__file__).parents[2]


def blocks(page):
    """Return the language and the text of each fenced block of a page."""
    return re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)


def run(language, code, folder):
    """Run shell or Python code in a folder, and return all that it prints."""
    command = {"sh": ["bash", "-e", "-c"], "python": [sys.executable, "-c"]}[language]
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "MAKEFLAGS": ""}
    log = folder / "output.txt"
    with log.open("w") as output:
        options = {"stdout": output, "stderr": output, "start_new_session": True}
        process = subprocess.Popen([*command, code], cwd=folder, env=environment, **options)
    try:
        assert process.wait(300) == 0, log.read_text()
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGTERM)  # a daemon that a failing block left behind
    return log.read_text()


def follow_tutorial(name, folder):
    """Follow a tutorial in one shell, with `folder` in place of the checkout, and return all that it prints."""
    page = f"docs/tutorials/{name}.md"
    (folder / "docs").symlink_to(ROOT / "docs")
    saved = iter(re.findall(r"Save this as `(.*?)`", (ROOT / page).read_text()))
    script = ""
    for language, code in blocks(page):
        if language == "sh":
            script += code
        elif language != "text":
            script += f"{'python' if language == 'python' else f'cat > {next(saved)}'} <<'END'\n{code}END\n"
    return run("sh", script, folder)
