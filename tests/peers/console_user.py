"""An operator at the console, in Chromium. tests/e2e/console.rs plays the switch meanwhile.

usage: console_user.py URL TOKEN ACCOUNT NUMBER
"""

import shutil
import sys

from playwright.sync_api import expect, sync_playwright

url, token, name, number = sys.argv[1:]
# Chromium logs each refusal that the test provokes, and gives advice on password forms.
HARMLESS = ("Failed to load resource: the server responded", "[DOM]")
expect.set_options(timeout=60_000)


def sign_in(page, token):
    expect(page.get_by_label("Token")).to_be_focused()
    page.get_by_label("Token").fill(token)
    page.keyboard.press("Enter")


def tile(page, name):
    return page.locator(".tile", has=page.get_by_text(name, exact=True)).locator("strong")


def look_after_an_account(page):
    page.get_by_role("link", name="accounts").press("Enter")
    search = page.get_by_label("Account or identity")
    expect(search).to_be_focused()
    search.fill("nobody")
    search.press("Enter")
    expect(page.get_by_text("No account has the id")).to_be_visible()
    search.fill(number)
    search.press("Enter")
    expect(page.get_by_role("heading", level=1)).to_have_text(name)
    expect(page.get_by_text("No session is open")).to_be_visible()

    page.get_by_label("Amount").fill("ten")
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert")).to_contain_text('"ten"')
    page.get_by_label("Amount").fill("90")
    page.keyboard.press("Enter")
    expect(tile(page, "Balance")).to_have_text("100")

    expect(page.get_by_role("cell", name="41440000000")).to_be_visible()
    expect(tile(page, "Reserved")).to_have_text("30")
    page.get_by_role("button", name="Stop").press("Enter")
    expect(tile(page, "Balance")).to_have_text("88")
    expect(page.get_by_text("No session is open")).to_be_visible()
    page.get_by_role("link", name="voice").click()
    expect(page.get_by_role("cell", name="12 s at 1 per 1 s")).to_be_visible()
    expect(tile(page, "Account")).to_have_text(name)


def replace_a_deck(page):
    def price():
        page.get_by_label("Tariff").select_option("world")
        page.get_by_label("Called number").fill("+3312")
        page.get_by_role("button", name="Price it").click()
        return expect(page.locator(".headline"))

    page.get_by_role("link", name="tariffs").click()
    price().to_have_text("30 VU for 300 s")
    deck = f"prefix,destination,rate\n33,{name},7\n".encode()
    upload = {"name": "new.csv", "mimeType": "text/csv", "buffer": deck}
    page.get_by_label("New file").set_input_files(upload)
    page.get_by_role("button", name="Check").click()
    expect(tile(page, "Changed")).to_have_text("1")
    expect(page.get_by_role("cell", name=name)).to_be_visible()
    page.get_by_role("button", name="Replace world.csv").click()
    expect(page.get_by_text("world.csv is replaced")).to_be_visible()
    price().to_have_text("35 VU for 300 s")


def let_someone_look(page, browser):
    page.get_by_role("link", name="access").click()
    expect(page.get_by_role("cell", name=f"POST /v1/accounts/{name}/topups").first).to_be_visible()
    page.get_by_label("Name").fill("viewer")
    page.get_by_role("button", name="Make a token").click()

    other = browser.new_page(viewport={"width": 360, "height": 740})
    other.goto(f"{url}#/accounts")
    sign_in(other, page.locator(".done code").inner_text())
    other.get_by_role("link", name=name).click()
    expect(tile(other, "Balance")).to_have_text("88")
    expect(other.get_by_role("button", name="Top up")).to_have_count(0)
    assert other.evaluate("() => document.documentElement.scrollWidth") <= 360
    page.get_by_role("button", name="Revoke").click()
    expect(other.get_by_role("alert")).to_have_text("The token has been revoked.")


with sync_playwright() as playwright:
    browser = playwright.chromium.launch(executable_path=shutil.which("chromium") or "chromium")
    page, troubles = browser.new_page(), []
    page.on("pageerror", troubles.append)
    page.on("console", lambda line: line.text.startswith(HARMLESS) or troubles.append(line.text))
    page.on("request", lambda request: request.url.startswith(url) or troubles.append(request))
    page.on("dialog", lambda box: box.accept() if box.type == "confirm" else troubles.append(box))
    page.goto(url)

    sign_in(page, "wrong")
    expect(page.get_by_role("alert")).to_have_text("That is not a token of this server.")
    sign_in(page, token)
    expect(page.get_by_role("img", name="Requests a second")).to_be_visible()
    look_after_an_account(page)
    replace_a_deck(page)
    let_someone_look(page, browser)
    page.get_by_role("link", name="partners").click()
    expect(page.get_by_text("There are no partners")).to_be_visible()
    assert not troubles, troubles
    print("done")
