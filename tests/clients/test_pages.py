"""/play and /dashboard in Chromium. With $HOTHOUSE_SCREENSHOTS, pictures go into that folder."""

import os
import shutil
from collections.abc import Iterator

import pytest
from playwright.sync_api import Page, expect, sync_playwright

from tests.support.server import Server

MARKUP = "<img src=x onerror=alert(1)><b>bold</b>"
expect.set_options(timeout=30_000)


@pytest.fixture
def page(server: Server, request: pytest.FixtureRequest) -> Iterator[Page]:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--disable-quic"]
        )
        opened = browser.new_page(base_url=server.url, viewport={"width": 1360, "height": 760})
        urls: list[str] = []
        errors: list[object] = []
        opened.on("request", lambda sent: urls.append(sent.url))
        opened.on("pageerror", lambda error: errors.append(error))
        yield opened
        if folder := os.environ.get("HOTHOUSE_SCREENSHOTS"):
            opened.screenshot(path=f"{folder}/{request.node.name}.png")
        assert not errors
        assert all(url.startswith(server.url) for url in urls)
        assert opened.locator("img, b").count() == 0


def run(page: Page, sql: str) -> None:
    page.fill("#query", sql)
    page.press("#query", "Control+Enter")


def test_play_charts_a_time_series_and_shows_the_cache_status(page: Page) -> None:
    page.goto("/play")
    page.check("#use-cache")
    for status in ("miss", "hit"):
        page.click("#run")
        expect(page.locator("#cache-status")).to_contain_text(status)
        expect(page.locator("#status")).to_contain_text("168 rows")
    expect(page.locator("#chart path")).to_have_count(1)


def test_play_shows_text_as_text(page: Page) -> None:
    page.goto("/play")
    run(page, f"SELECT '{MARKUP}' AS `{MARKUP}`, 18446744073709551615, NULL")
    expect(page.locator("td")).to_have_text([MARKUP, "18446744073709551615", "ᴺᵁᴸᴸ"])
    run(page, f"SELECT `{MARKUP}`")
    expect(page.locator("#error")).to_contain_text(MARKUP)
    run(page, f"SELECT '{MARKUP}' FORMAT CSV")
    expect(page.locator("#result")).to_contain_text(MARKUP)


def test_play_uses_the_ordinary_login(page: Page) -> None:
    page.goto("/play")
    page.fill("#user", "alice")
    run(page, "SELECT currentUser()")
    expect(page.locator("#error")).to_contain_text("Code: 516")
    page.fill("#password", "wonder")
    run(page, "SELECT currentUser()")
    expect(page.locator("td")).to_have_text("alice")


def test_play_stops_endless_queries(page: Page, server: Server) -> None:
    page.goto("/play")
    run(page, "SELECT count() FROM system.numbers")
    server.wait_for("SELECT count() FROM system.processes", "2")
    page.click("#run")
    server.wait_for("SELECT count() FROM system.processes", "1")
    run(page, "SELECT number FROM system.numbers")
    expect(page.locator("#status")).to_contain_text("The first 5,000 rows")
    server.wait_for("SELECT count() FROM system.processes", "1")


def test_the_dashboard_follows_the_caches(page: Page, server: Server) -> None:
    server.query("SYSTEM DROP QUERY CACHE")
    page.goto("/dashboard")
    expect(page.locator("#plots svg")).to_have_count(6)
    for _ in range(4):
        server.query(f"SELECT '{MARKUP}'", use_query_cache=1)
    expect(page.locator("#entries")).to_contain_text(MARKUP)
    expect(page.locator("#plots .legend").first).to_contain_text("Query 75%")
