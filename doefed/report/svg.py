"""A report's figures as SVG files, drawn by a browser that the machine already has."""

import os
import re
import shutil
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import unquote

from doefed.errors import DoefedError

BROWSERS = (
    *("chromium", "chromium-browser", "google-chrome", "google-chrome-stable", "chrome", "microsoft-edge", "msedge"),
    "/Applications/Google Chrome.app/Contents/MacOS/Google Chrome",
    "C:/Program Files/Google/Chrome/Application/chrome.exe",
    "C:/Program Files (x86)/Microsoft/Edge/Application/msedge.exe",
)
OFFLINE = ("--no-first-run", "--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND")
TIMEOUT_S = 180
BY_HAND = "Or open the report and use the SVG button on each figure."


def find_browser() -> str | None:
    return next(filter(None, map(shutil.which, BROWSERS)), None)


def write_svgs(report: Path, folder: Path) -> list[Path]:
    if not (browser := find_browser()):
        raise DoefedError(f"--svg needs Chromium, Chrome or Edge to draw with. Put one on the PATH. {BY_HAND}")
    figures = re.findall(r"^([a-z-]+) data:image/svg\+xml,(\S+)$", _exported(browser, report), re.M)
    folder.mkdir(exist_ok=True)
    for name, encoded in figures:
        (folder / f"{name}.svg").write_text(unquote(encoded), "utf-8")
    return [folder / f"{name}.svg" for name, _ in figures]


def _exported(browser: str, report: Path) -> str:
    """Opened at #export, the page replaces itself with a line for each figure."""
    as_root = ["--no-sandbox"] if os.name == "posix" and os.geteuid() == 0 else []  # it will not start otherwise
    with TemporaryDirectory(prefix="doefed-", ignore_cleanup_errors=True) as profile:
        command = [browser, "--headless", "--disable-gpu", *OFFLINE, *as_root, f"--user-data-dir={profile}"]
        command += ["--virtual-time-budget=60000", "--dump-dom", f"{report.resolve().as_uri()}#export"]
        try:
            done = subprocess.run(command, capture_output=True, timeout=TIMEOUT_S, encoding="utf-8", errors="replace")
        except subprocess.TimeoutExpired:
            raise DoefedError(f"{browser} drew nothing in {TIMEOUT_S} s. Try again. {BY_HAND}") from None
    if not done.stdout.lstrip().removeprefix("<!DOCTYPE html>").lstrip().startswith('<html lang="en" class="exported"'):
        cause = done.stderr.strip().rpartition("\n")[2] or f"exit status {done.returncode}"
        raise DoefedError(f"{browser} did not draw the figures ({cause}). Try another browser. {BY_HAND}")
    return done.stdout
