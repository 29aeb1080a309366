"""Drives the status page in headless Chromium, and prints what it shows.

Usage: status_page.py URL TOKEN TEXT SCREENSHOT
"""

import os
import shutil
import sys

from selenium import webdriver
from selenium.webdriver.chrome.service import Service
from selenium.webdriver.common.by import By
from selenium.webdriver.remote.webelement import WebElement
from selenium.webdriver.support.select import Select
from selenium.webdriver.support.wait import WebDriverWait

QUIET = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--window-size=1100,1000",
]


def main(url: str, token: str, text: str, screenshot: str) -> None:
    options = webdriver.ChromeOptions()
    # Chromium does not start as root with its sandbox.
    for flag in QUIET + (["--no-sandbox"] if os.geteuid() == 0 else []):
        options.add_argument(flag)
    service = Service(shutil.which("chromedriver") or "chromedriver")
    with webdriver.Chrome(service=service, options=options) as browser:

        def find(selector: str) -> WebElement:
            element: WebElement = browser.find_element(By.CSS_SELECTOR, selector)
            return element

        def shown(selector: str) -> str:
            return str(WebDriverWait(browser, 30).until(lambda _: find(selector).text))

        browser.get(url)
        shown("#login")
        find("#login input").send_keys(token + "\n")
        print(shown("#members"))
        find("#locate input").send_keys(f"/{text}\n")
        print(shown("#locate output"))
        Select(find("#purge select")).select_by_value("tag")
        find("#purge input").send_keys(f"{text}\n")
        print(shown("#purge output"))
        WebDriverWait(browser, 30).until(lambda _: find("#loads polyline").get_attribute("points"))
        print("images:", len(browser.find_elements(By.TAG_NAME, "img")))
        browser.save_screenshot(screenshot)


if __name__ == "__main__":
    main(*sys.argv[1:])
