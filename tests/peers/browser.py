"""Chromium, worked by tests/e2e/harness/browser.rs.

Each line of input is a JSON list of a step's name and its arguments, and gets one line back.
With SCREENSHOTS set to a folder, `look` saves its pictures there.
"""

import json
import os
import re
import shutil
import sys

from playwright.sync_api import expect, sync_playwright

# Chromium logs each refusal that a test provokes, and gives advice on password forms.
HARMLESS = ("Failed to load resource", "[DOM]")
PATIENCE = 30_000
expect.set_options(timeout=PATIENCE)


def pattern(text):
    """A space stands for any white space, and … for any text."""
    return re.compile(
        r"[\s\S]*".join(r"\s*".join(map(re.escape, part.split())) for part in text.split("…"))
    )


class Operator:
    def __init__(self, page, url):
        self.page, self.url, self.troubles = page, url, []
        page.set_default_timeout(PATIENCE)
        page.on("pageerror", lambda error: self.troubles.append(error.stack))
        page.on(
            "console",
            lambda line: line.text.startswith(HARMLESS) or self.troubles.append(line.text),
        )
        page.on("request", lambda own: url in own.url or self.troubles.append(own.url))
        page.on("dialog", lambda box: self.troubles.append(box.message))

    def front(self):
        dialogs = self.page.locator("dialog[open]")
        return dialogs.last if dialogs.count() else self.page

    def control(self, name, row=""):
        place = (
            self.page.locator("tr, section", has_text=pattern(row)).last if row else self.front()
        )
        return (
            place.get_by_role("button", name=name, exact=True)
            .or_(place.get_by_role("link", name=name, exact=True))
            .first
        )

    def open(self, address):
        self.page.goto(self.url + address)

    def reload(self):
        self.page.reload()

    def back(self):
        self.page.go_back()

    def sees(self, text):
        expect(self.page.locator("body")).to_contain_text(pattern(text), use_inner_text=True)

    def misses(self, text):
        expect(self.page.locator("body")).not_to_contain_text(pattern(text), use_inner_text=True)

    def click(self, name, row):
        self.control(name, row).click()

    def double_click(self, name, row):
        self.control(name, row).dblclick()

    def point(self, name, row):
        self.control(name, row).hover()
        self.control(name, row).focus()
        return self.control(name, row).bounding_box()["y"]

    def press(self, key):
        self.page.keyboard.press(key)

    def fill(self, label, value):
        field = self.front().locator(
            "label:visible",
            has=self.page.locator("span", has_text=re.compile(f"^{re.escape(label)}")),
        )
        control = field.first.locator("input, select, textarea")
        kind = control.evaluate("(own) => own.type")
        if kind == "select-one":
            control.select_option(value)
        elif kind == "checkbox":
            control.set_checked(value == "yes")
        elif kind == "file":
            control.set_input_files(
                {"name": "new.csv", "mimeType": "text/csv", "buffer": value.encode()}
            )
        else:
            control.fill(value)

    def download(self, name):
        with self.page.expect_download() as saved:
            self.control(name).click()
        return saved.value.path().read_text()

    def lose(self, route, what):
        """The next request to `route` is lost on its way, or its answer is."""

        def handle(own):
            if what == "answer":
                own.fetch()
            own.abort()

        self.page.route(f"**{route}", handle, times=1)

    def evaluate(self, script):
        return self.page.evaluate(script)

    def look(self, name):
        """Nothing is wider than the screen, and no amount is broken, on a phone or on a desktop."""
        self.misses("Loading…")
        for width in (360, 1280):
            self.page.set_viewport_size({"width": width, "height": 800})
            if folder := os.environ.get("SCREENSHOTS"):
                self.page.screenshot(
                    path=f"{folder}/{name}-{width}.png",
                    full_page=not self.page.locator("dialog").count(),
                )
            wide = "[document.documentElement, ...document.querySelectorAll('.rows, dialog')].filter((own) => own.scrollWidth > own.clientWidth + 1).map((own) => own.innerText)"
            assert not (found := self.page.evaluate(wide)), f"too wide for {width} px: {found}"


with sync_playwright() as playwright:
    browser = playwright.chromium.launch(executable_path=shutil.which("chromium") or "chromium")
    context = browser.new_context(locale="en-GB", timezone_id="America/New_York")
    operator = Operator(context.new_page(), sys.argv[1])
    for line in sys.stdin:
        step, *arguments = json.loads(line)
        try:
            answer = {"value": getattr(operator, step)(*arguments)}
            assert not operator.troubles, operator.troubles
        except Exception as error:  # noqa: BLE001
            answer = {
                "error": f"{str(error)[:600]}\n{operator.troubles}\n{operator.page.inner_text('body')[:3000]}"
            }
        print(json.dumps(answer), flush=True)
