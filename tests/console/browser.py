"""Debian's Chromium, able to reach nothing but loopback."""

import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from demo import eventually
from selenium import webdriver
from selenium.webdriver.chrome.service import Service
from selenium.webdriver.common.by import By

FLAGS = [
    "--headless=new",
    "--window-size=1440,900",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-pings",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


class Browser:
    def __init__(self, cleanup: ExitStack) -> None:
        options = webdriver.ChromeOptions()
        # Chromium does not start its sandbox as root, which is how CI containers run.
        for flag in FLAGS + (["--no-sandbox"] if os.geteuid() == 0 else []):
            options.add_argument(flag)
        options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
        options.ignore_local_proxy_environment_variables()
        self.driver = webdriver.Chrome(service=Service("/usr/bin/chromedriver"), options=options)
        cleanup.callback(self.driver.quit)

    def open(self, url: str) -> None:
        self.driver.get("about:blank")
        self.driver.get(url)

    def run(self, script: str, *arguments: object) -> Any:
        return self.driver.execute_script(script, *arguments)

    def texts(self, selector: str) -> list[str]:
        """Of the visible elements, with each run of white space as one blank."""
        script = "return [...document.querySelectorAll(arguments[0])].filter(e => e.checkVisibility())"
        found = self.run(script + ".map(e => e.innerText ?? '')", selector)
        return [" ".join(text.split()) for text in found]

    def see(self, selector: str, *phrases: str) -> None:
        """Waits for a visible element that has all the phrases."""
        try:
            eventually(selector, lambda: any(all(p in text for p in phrases) for text in self.texts(selector)))
        except AssertionError:
            seen = self.texts("body") + self.driver.get_log("browser")
            raise AssertionError(f"no {selector} with {phrases} on this page: {seen}") from None

    def see_no(self, selector: str) -> None:
        eventually(f"{selector} to go", lambda: not self.texts(selector))

    def element(self, selector: str) -> Any:
        self.see(selector)
        return self.driver.find_element(By.CSS_SELECTOR, selector)

    def click(self, selector: str) -> None:
        self.element(selector).click()

    def click_map(self, x: int, y: int) -> None:
        """At so many pixels from its centre."""
        webdriver.ActionChains(self.driver, 0).move_to_element_with_offset(self.element("#map"), x, y).click().perform()

    def fill(self, selector: str, text: str) -> None:
        element = self.element(selector)
        element.clear()
        element.send_keys(text)

    def press(self, *keys: str) -> None:
        webdriver.ActionChains(self.driver).send_keys(*keys).perform()

    def has_focus(self, selector: str) -> bool:
        return bool(self.run("return document.activeElement.matches(arguments[0])", selector))

    def tab_to(self, selector: str) -> None:
        self.see(selector)
        for _ in range(60):
            if self.has_focus(selector):
                return
            self.press(webdriver.Keys.TAB)
        raise AssertionError(f"the Tab key does not reach {selector}")

    def errors(self) -> list[str]:
        """Exceptions and breaches of the security policy since the last call."""
        return [entry["message"] for entry in self.driver.get_log("browser") if entry["source"] != "network"]

    def photograph(self, name: str) -> None:
        """Saves a screenshot if MCALERT_SCREENSHOTS names a directory."""
        if directory := os.environ.get("MCALERT_SCREENSHOTS"):
            self.driver.save_screenshot(str(Path(directory, f"{name}.png")))
