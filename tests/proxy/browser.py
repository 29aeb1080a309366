"""Headless Chromium that reaches nothing but loopback."""

import os
import shutil

from selenium import webdriver
from selenium.webdriver.chrome.service import Service

QUIET = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--window-size=1100,1300",
]


def chromium(*hosts: str) -> webdriver.Chrome:
    """Each of `hosts` is a name and the loopback address that it stands for."""
    rules = [*(f"MAP {host}" for host in hosts), "MAP * ~NOTFOUND", "EXCLUDE 127.0.0.1"]
    options = webdriver.ChromeOptions()
    # Chromium does not start as root with its sandbox.
    for flag in QUIET + (["--no-sandbox"] if os.geteuid() == 0 else []):
        options.add_argument(flag)
    options.add_argument(f"--host-resolver-rules={', '.join(rules)}")
    service = Service(shutil.which("chromedriver") or "chromedriver")
    return webdriver.Chrome(service=service, options=options)
