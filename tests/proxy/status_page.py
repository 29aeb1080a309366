"""Drives the status page in headless Chromium, and prints what it shows.

Usage: status_page.py URL TOKEN TEXT SCREENSHOT
"""

import sys

from browser import chromium
from selenium.webdriver.common.by import By
from selenium.webdriver.remote.webelement import WebElement
from selenium.webdriver.support.select import Select
from selenium.webdriver.support.wait import WebDriverWait


def main(url: str, token: str, text: str, screenshot: str) -> None:
    with chromium() as browser:

        def find(selector: str) -> WebElement:
            element: WebElement = browser.find_element(By.CSS_SELECTOR, selector)
            return element

        def shown(selector: str) -> str:
            return str(WebDriverWait(browser, 30).until(lambda _: find(selector).text))

        browser.get(url)
        shown("#login")
        find("#login input").send_keys(token + "\n")
        print(shown("#members"))
        print(shown("#reasons"))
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
