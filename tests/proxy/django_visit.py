"""An editor and a visitor of the Django example, each on a node of their own.

Usage: django_visit.py EDITORS_PORT VISITORS_PORT
"""

import sys

from browser import chromium
from selenium.webdriver.common.by import By
from selenium.webdriver.remote.webdriver import WebDriver
from selenium.webdriver.support.select import Select
from selenium.webdriver.support.wait import WebDriverWait

SITE = "http://pages.test"
FETCH = """const [url, done] = arguments;
fetch(url, { cache: "no-store" }).then((response) => done(response.headers.get("cache-status")))"""


def submit(browser: WebDriver, landing: str, **fields: str) -> None:
    for name, text in fields.items():
        field = browser.find_element(By.NAME, name)
        field.clear()
        field.send_keys(text)
    browser.find_element(By.CSS_SELECTOR, ".submit-row input[type=submit]").click()
    WebDriverWait(browser, 60).until(lambda _: browser.current_url == SITE + landing)


def look(who: str, browser: WebDriver) -> None:
    """Prints the page, and how a second request for it is answered."""
    browser.get(f"{SITE}/pages/about/")
    text = browser.find_element(By.TAG_NAME, "body").text.replace("\n", ": ")
    print(who, "sees", text, "|", browser.execute_async_script(FETCH, "?utm_source=mail"))


def main(editors_port: str, visitors_port: str) -> None:
    nodes = [f"pages.test 127.0.0.1:{port}" for port in (editors_port, visitors_port)]
    with chromium(nodes[0]) as editor, chromium(nodes[1]) as visitor:
        pages = "/admin/flatpages/flatpage/"
        editor.get(f"{SITE}{pages}add/")
        submit(editor, f"{pages}add/", username="editor", password="only for tests")
        Select(editor.find_element(By.NAME, "sites")).select_by_index(0)
        submit(editor, pages, url="/about/", title="About", content="first")
        look("editor", editor)
        look("visitor", visitor)
        visitor.add_cookie({"name": "_ga", "value": "GA1.1.7"})
        look("tracked visitor", visitor)
        editor.get(f"{SITE}{pages}1/change/")
        print("styles:", editor.execute_async_script(FETCH, "/static/admin/css/base.css"))
        submit(editor, pages, content="second")
        look("tracked visitor", visitor)
        look("editor", editor)


if __name__ == "__main__":
    main(*sys.argv[1:])
