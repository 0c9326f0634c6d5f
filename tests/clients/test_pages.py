"""/play and /dashboard in Chromium. With $HOTHOUSE_SCREENSHOTS, pictures go into that folder.

Most tests reach a server with a bucket over TLS. Those that stop their server have one of their own, on
local disk and plain HTTP.
"""

import contextlib
import dataclasses
import os
import pathlib
import re
import shutil
import signal
import subprocess
from collections.abc import Iterator

import pyarrow.parquet as pq
import pytest
from playwright.sync_api import Browser, Locator, Page, expect, sync_playwright

from tests.support.server import ROOT, Server
from tests.support.slow_s3 import SlowS3, free_ports

MARKUP = "<img src=x onerror=alert(1)><b>bold</b>"
HOURS = "toDateTime('2026-01-01 00:00:00') + 3600 *"
SLOW_ROWS = "numbers(6000) WHERE NOT sleepEachRow(0.01) SETTINGS max_block_size = 10"
OTHERS_RUNNING = "SELECT count() FROM system.processes WHERE query NOT LIKE '%system.processes%'"
expect.set_options(timeout=30_000)


@dataclasses.dataclass
class Site:
    server: Server
    url: str


@pytest.fixture(scope="module")
def secure(binary: pathlib.Path, s3: SlowS3, tmp_path_factory: pytest.TempPathFactory) -> Iterator[Site]:
    folder = tmp_path_factory.mktemp("pages")
    request = "openssl req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=localhost"
    subprocess.run(request.split(), cwd=folder, check=True, capture_output=True)
    [port] = free_ports(1)
    files = {"certificateFile": str(folder / "cert.pem"), "privateKeyFile": str(folder / "key.pem")}
    config = {"https_port": port, "openSSL": {"server": files}, "page_cache_max_size": "256M"}
    caches = ("page_cache_for_disks_without_file_cache", "columns_cache", "partial_aggregate_cache")
    profile = {f"use_{cache}": 1 for cache in caches}
    with Server(binary, folder, s3.diskless_config("pages") | config, profile) as server:
        server.query("CREATE USER alice IDENTIFIED BY 'wönder' SETTINGS readonly = 1")
        yield Site(server, f"https://127.0.0.1:{port}")


@pytest.fixture
def site(request: pytest.FixtureRequest, binary: pathlib.Path, tmp_path: pathlib.Path) -> Iterator[Site]:
    if getattr(request, "param", None) == "own":
        with Server(binary, tmp_path) as server:
            yield Site(server, server.url)
    else:
        yield request.getfixturevalue("secure")


on_own_server = pytest.mark.parametrize("site", ["own"], indirect=True)


@pytest.fixture(scope="module")
def browser(s3: SlowS3) -> Iterator[Browser]:
    """It comes after `s3`, which cannot start while Playwright's event loop runs."""
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-quic"])


@pytest.fixture
def page(browser: Browser, site: Site, request: pytest.FixtureRequest) -> Iterator[Page]:
    with browser.new_context(
        base_url=site.url, ignore_https_errors=True, viewport={"width": 1360, "height": 860}
    ) as context:
        urls: list[str] = []
        errors: list[object] = []
        context.on("request", lambda sent: urls.append(sent.url))
        context.on("weberror", lambda failure: errors.append(failure.error))
        opened = context.new_page()
        yield opened
        if folder := os.environ.get("HOTHOUSE_SCREENSHOTS"):
            opened.screenshot(path=f"{folder}/{request.node.name}.png")
        assert not errors
        assert all(url.removeprefix("blob:").startswith(site.url) for url in urls)
        assert opened.locator("img, b").count() == 0


@pytest.fixture
def play(page: Page) -> Page:
    page.goto("/play")
    return page


def start(page: Page, sql: str) -> None:
    page.fill("#query", sql)
    page.press("#query", "Control+Enter")


def wait(page: Page) -> None:
    page.wait_for_selector("#results[aria-busy=false]")


def run(page: Page, sql: str) -> None:
    start(page, sql)
    wait(page)


def click(page: Page, label: str) -> None:
    page.get_by_role("button", name=label, exact=True).click()


def cells(page: Page) -> Locator:
    return page.locator("tbody td")


def download(page: Page, label: str) -> pathlib.Path:
    with page.expect_download() as started:
        click(page, label)
    return pathlib.Path(started.value.path())


def log_in(page: Page, user: str, password: str) -> None:
    page.fill("#user", user)
    page.fill("#password", password)
    page.press("#password", "Enter")


def restart(server: Server) -> None:
    server.process.kill()
    server.process.wait()
    server.__enter__()


@contextlib.contextmanager
def hanging(server: Server) -> Iterator[None]:
    server.process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        server.process.send_signal(signal.SIGCONT)


def test_the_front_page_links_to_both_for_browsers_only(page: Page, site: Site) -> None:
    assert page.request.get("/").text() == "Ok.\n"
    for path in ("play", "dashboard"):
        page.goto("/")
        page.click(f"main a[href={path}]")
        expect(page).to_have_url(f"{site.url}/{path}")


def test_the_getting_started_block_runs_as_pasted(play: Page) -> None:
    block = (ROOT / "docs/getting-started.md").read_text().split("```sql\n")[1].split("```")[0]
    run(play, block)
    expect(play.locator(".outcome")).to_contain_text(["Done", "Wrote 1,000,000 rows", "3 rows"])
    expect(play.locator("#tree")).to_contain_text("visits")
    play.press("#query", "Control+Shift+Enter")
    expect(play.locator(".outcome")).to_have_count(1)
    expect(play.locator(".badges")).to_contain_text(
        re.compile(r"Partial aggregate cache: hit · saved reading \d")
    )


def test_a_script_is_split_as_the_client_does_and_stops_at_a_failure(play: Page, site: Site) -> None:
    run(
        play,
        """CREATE TABLE `a;b` (format String) ORDER BY format;; -- it's; a comment
INSERT INTO `a;b` (format) VALUES ('1;\\''), ('2'); /* a /* nested; */ one; */
INSERT INTO `a;b` SELECT $x$3;'$x$ AS format FROM numbers(1);
INSERT INTO `a;b` FORMAT TSV
4;it's

SELECT format FROM `a;b` ORDER BY format;
SELECT throwIf(1);
DROP TABLE `a;b`""",
    )
    expect(cells(play)).to_have_text(["1;'", "2", "3;'", "4;it's"])
    expect(play.locator(".result .error")).to_contain_text("Statement at line 8")
    expect(play.locator("#notice")).to_have_text("Stopped at statement 6 of 7. Not run: 1 statement.")
    assert site.server.rows("EXISTS `a;b`") == [["1"]]


@on_own_server
def test_the_database_and_the_session_never_change_silently(play: Page, site: Site) -> None:
    def counts() -> list[list[str]]:
        return site.server.rows("SELECT (SELECT count() FROM default.t), (SELECT count() FROM scratch.t)")

    table = "t ORDER BY n AS SELECT 1 AS n"
    run(play, f"CREATE TABLE {table}; CREATE DATABASE scratch; USE scratch; CREATE TABLE {table}")
    play.click("nav >> text=Caches")
    play.click("nav >> text=SQL")
    expect(play.locator("#database option", has_text="system")).to_be_attached()
    restart(site.server)
    expect(play.locator("#database")).to_have_value("scratch")
    run(play, "TRUNCATE TABLE t")
    assert counts() == [["1", "0"]]

    play.select_option("#database", "default")
    run(play, "CREATE TEMPORARY TABLE t (n UInt8); SET max_threads = 7")
    play.click("nav >> text=Caches")
    play.go_back()
    run(play, "SELECT count(), getSetting('max_threads') FROM t")
    expect(cells(play)).to_have_text(["0", "7"])
    restart(site.server)
    run(play, "TRUNCATE TABLE t")
    expect(play.locator(".result .error")).to_contain_text("The statement was not run. The session has ended")
    assert counts() == [["1", "0"]]

    run(play, "USE scratch; DROP DATABASE scratch; TRUNCATE TABLE t")
    expect(play.locator(".result .error")).to_contain_text("Database scratch does not exist")
    run(play, "USE default; SELECT count() FROM t")
    expect(cells(play)).to_have_text("1")


def test_the_user_changes_only_by_a_login(play: Page) -> None:
    run(play, "SELECT 'private'")
    play.click("#current-user")
    log_in(play, "alice", "wrong")
    expect(play.locator("dialog .error")).to_contain_text("Code: 516")
    expect(play.locator("#current-user")).to_have_text("default")
    log_in(play, "alice", "wönder")
    expect(play.locator("#current-user")).to_have_text("alice")
    expect(play.locator("#entries, #results")).to_have_text(["Nothing here yet.", ""])
    expect(play.locator("#tree")).to_contain_text("system")
    play.reload()
    run(play, "SELECT currentUser()")
    expect(cells(play)).to_have_text("alice")
    play.click("nav >> text=Caches")
    expect(play.locator("#current-user")).to_have_text("alice")
    expect(play.locator("#notice")).to_contain_text("Not enough privileges")


def test_a_double_click_runs_once(play: Page, site: Site) -> None:
    site.server.query("CREATE TABLE clicks (n UInt8) ORDER BY n")
    # The first has ended by the second click, and the second has not.
    for total, seconds in enumerate((0, 0.5), 1):
        play.fill("#query", f"INSERT INTO clicks SELECT sleep({seconds})")
        play.dblclick("#run", delay=100)
        wait(play)
        expect(play.locator(".outcome")).to_contain_text("Wrote 1 row")
        assert site.server.rows("SELECT count() FROM clicks") == [[str(total)]]


def test_progress_is_live_and_cancel_stops_the_statement(play: Page, site: Site) -> None:
    site.server.query("CREATE TABLE slow (n UInt64) ORDER BY n")
    doubt = " The statement may or may not have taken effect."
    for prefix, outcome in (("", "Cancelled."), ("INSERT INTO slow ", f"Cancelled.{doubt}")):
        start(play, f"{prefix}SELECT number FROM {SLOW_ROWS}; DROP TABLE slow")
        expect(play.locator("#progress")).to_contain_text(
            re.compile(r"Statement 1 of 2.*read \d+ of 6,000 rows")
        )
        click(play, "Cancel")
        expect(play.locator(".outcome")).to_have_text(outcome)
        site.server.wait_for(OTHERS_RUNNING, "0")
    assert site.server.rows("SELECT count() FROM slow") == [["0"]]


@on_own_server
def test_a_write_is_never_called_cancelled_without_the_servers_word(play: Page, site: Site) -> None:
    run(play, "CREATE TABLE t (n UInt8) ORDER BY n")
    with hanging(site.server):
        start(play, "INSERT INTO t VALUES (1)")
        click(play, "Cancel")
        expect(play.locator(".outcome")).to_have_count(0)
        click(play, "Stop waiting")
        expect(play.locator(".outcome")).to_contain_text("may or may not have taken effect")


def test_values_totals_and_extremes_are_shown_as_text(play: Page) -> None:
    run(play, f"SELECT '{MARKUP}' AS `{MARKUP}`, 18446744073709551615, NULL")
    expect(cells(play)).to_have_text([MARKUP, "18446744073709551615", "NULL"])
    run(play, f"SELECT '{MARKUP}' FORMAT CSV; SELECT `{MARKUP}`")
    expect(play.locator(".scroll, .result .error")).to_contain_text([MARKUP, MARKUP])
    run(play, "SELECT sum(number) AS n FROM numbers(8, 3) GROUP BY number WITH TOTALS SETTINGS extremes = 1")
    expect(play.locator("tfoot tr")).to_have_text(["Totals27", "Min8", "Max10"])
    for order in (["8", "9", "10"], ["10", "9", "8"]):
        click(play, "n" if order[0] == "8" else "n ↑")
        expect(cells(play)).to_have_text(order)


def test_big_results_are_paged_and_a_cut_is_announced(play: Page, site: Site) -> None:
    run(play, "SELECT number FROM numbers(100000) FORMAT CSV")
    expect(play.locator(".outcome")).to_contain_text("100,000 rows of CSV")
    click(play, "Last page")
    expect(play.locator(".scroll")).to_contain_text("99999")
    run(play, f"SELECT {', '.join(f'number + {n}' for n in range(40))} FROM numbers(5000)")
    expect(play.locator(".pager")).to_contain_text("Rows 1–75 of 5,000")
    expect(cells(play)).to_have_count(3000)
    endless = "SELECT repeat('é', 1000) FROM system.numbers SETTINGS max_block_size = 100"
    run(play, f"{endless}; {endless} FORMAT CSV")
    expect(play.locator(".outcome")).to_contain_text(["The first 4,177 rows", "The first 8 MiB of CSV"])
    expect(play.locator(".result .notice")).to_contain_text(["only its start"] * 2)
    site.server.wait_for(OTHERS_RUNNING, "0")


def test_a_download_has_the_whole_result_or_fails(play: Page) -> None:
    wide = "SELECT number AS n, repeat('x', 1000) AS s FROM numbers(20000)"
    run(play, wide)
    expect(play.locator(".outcome")).to_contain_text("The first")
    assert download(play, "CSV").read_text().splitlines()[::20000] == ['"n","s"', f'19999,"{"x" * 1000}"']
    run(play, "USE system; SELECT dummy FROM one FORMAT Parquet; USE default")
    expect(play.locator("#results")).to_contain_text("Parquet is a binary format")
    assert pq.read_table(download(play, "Parquet")).to_pylist() == [{"dummy": 0}]
    run(play, f"{wide} WHERE NOT throwIf(n = 19999, 'late') SETTINGS max_block_size = 100, max_threads = 1")
    click(play, "TSV")
    expect(play.locator("#notice")).to_contain_text(re.compile("Nothing was downloaded.*late"))


def test_errors_are_marked_in_the_editor(play: Page) -> None:
    # The guillemets say where the mark must be.
    for case in (
        "SELECT 'é😀';\nSELECT 'é😀日本', 1 «2» FROM one",
        "SELECT 1 +« »",
        "SELECT 'nope', 1 AS x, -- nope\n  «nope» FROM numbers(1)",
        "SELECT «n.`a b`» FROM numbers(1) AS n",
        "SELECT 1 AS nope, «nope»(1)",
        "SELECT nope FROM «nope»",
        "SELECT * FROM «system.nope»",
        "SELECT * FROM «`no pe`»",
        "SELECT nope.t.a FROM «nope».t",
        "SELECT * FROM «nope»(1)",
        "SELECT 1::«Nope»",
        "SELECT dictGet(«'nope'», 'a', 1)",
        "SELECT 1 SETTINGS «nope» = 1",
    ):
        before, marked, after = re.split("[«»]", case)
        run(play, (before + marked + after).rstrip())
        lines = before.split("\n")
        expect(play.locator(".error button")).to_have_text(f"Line {len(lines)}, column {len(lines[-1]) + 1}")
        assert play.text_content("#marked") == before + marked
        assert play.text_content("mark") == marked
        assert "position" not in play.inner_text(".result .error")

    play.fill("#query", "SELECT nothing;\n\n/* é */ SELECT 'é' 1")
    assert play.text_content("#line-numbers") == "1\n2\n3"
    expect(play.locator("mark")).to_have_count(0)
    for _ in "SELECT 'é' 1":
        play.press("#query", "Shift+ArrowLeft")
    click(play, "Run selection")
    expect(play.locator(".error button")).to_have_text("Line 3, column 20")


def test_the_chart_shows_gaps_keys_and_values_or_says_why_not(play: Page) -> None:
    legend, why = play.locator(".legend button"), play.locator(".why")
    run(play, f"SELECT {HOURS} arrayJoin([0, 1, 2, 6, 7, 12]) AS hour, 1234567 + toHour(hour) AS visits")
    assert re.sub("[^ML]", "", play.locator("path.line").get_attribute("d") or "") == "MLLML"
    assert (play.locator("path.dots").get_attribute("d") or "").count("M") == 1
    play.hover(".chart svg")
    expect(play.locator(".tip")).to_have_text("2026-01-01 06:00:00visits 1234573")

    # The first key is known from GROUP BY, and the second from the repeated times.
    for source in (
        f"count(), 200 + number % 2 * 300 AS status, {HOURS} number AS t FROM numbers(8) GROUP BY t, status",
        f"{HOURS} intDiv(number, 2), number AS n, 200 + n % 2 * 300 AS status FROM numbers(8)",
    ):
        run(play, f"SELECT {source}")
        expect(legend).to_have_text(["status 200", "status 500"])
    legend.first.click()
    expect(play.locator("path.line")).to_have_count(1)
    play.select_option(".plot select", "nothing")
    expect(legend).to_have_text(["n", "status"])
    expect(why).to_contain_text("Several rows share a time")

    run(play, f"SELECT {HOURS} intDiv(number, 20), toString(number % 20), number FROM numbers(60)")
    expect(why).to_have_text("The 8 largest of 20 series.")
    run(play, "SELECT number FROM numbers(2); SELECT now(), number FROM numbers(2)")
    expect(why).to_contain_text(["No chart: it takes a column of dates", "at least two different times"])


def test_each_result_says_which_cache_answered(play: Page, site: Site) -> None:
    site.server.query("CREATE TABLE cached ORDER BY n AS SELECT number AS n FROM numbers(1000)")
    badges = play.locator(".badges")
    uncached = "SELECT n FROM cached SETTINGS use_columns_cache = 0"
    run(play, f"SYSTEM DROP PAGE CACHE; {uncached}; {uncached}; SELECT n FROM cached; SELECT n FROM cached")
    expect(badges.nth(0)).to_contain_text(re.compile("Fetched .* from the store"))
    expect(badges.nth(1)).to_contain_text(re.compile(r"Page cache: hit · \d+ blocks? not fetched"))
    expect(badges.nth(3)).to_contain_text("Columns cache: hit")
    play.check("#use-cache")
    run(play, "SELECT sum(n) FROM cached;" * 2)
    expect(badges).to_contain_text(
        [
            re.compile("Query cache: miss"),
            re.compile(r"Query cache: hit · saved \S+ s and reading 1,000 rows"),
        ]
    )


def test_the_tree_lists_databases_tables_and_columns(play: Page, site: Site) -> None:
    table = f"shop.`it's\\\\ {MARKUP}`"
    run(play, f"CREATE DATABASE shop; CREATE TABLE {table} ORDER BY id AS SELECT 7 AS id, 'x' AS `from`")
    play.fill("#filter", "SHOP.it")
    expect(play.locator("#tree summary .name")).to_have_text(["shop", f"it's\\ {MARKUP}"])
    play.click("#tree details details .name")
    expect(play.locator(".column")).to_have_text(["idUInt8", "fromString"])
    play.fill("#query", "SELECT ")
    play.click(".column >> text=from")
    play.keyboard.type(" FROM ")
    click(play, "Insert the name")
    expect(play.locator("#query")).to_have_value(f"SELECT `from` FROM {table}")
    click(play, "Show 100 rows")
    expect(cells(play)).to_have_text(["7", "x"])


def test_the_history_lasts_and_holds_no_secret(play: Page) -> None:
    run(play, "USE system")
    run(play, "SELECT 'kept'")
    run(play, "CREATE USER carol IDENTIFIED BY 'hunter2'; USE default -- IDENTIFIED BY 'old'")
    play.reload()
    play.check("#shows-history", force=True)
    expect(play.locator(".entry code")).to_have_text(
        [
            "CREATE USER carol IDENTIFIED BY '[HIDDEN]'; USE default /* [HIDDEN] */",
            "SELECT 'kept'",
            "USE system",
        ]
    )
    play.fill("#search", "kept")
    play.click(".entry")
    expect(play.locator("#query")).to_have_value("SELECT 'kept'")
    expect(play.locator("#database")).to_have_value("default")
    click(play, "Use system")
    expect(play.locator("#database")).to_have_value("system")
    play.once("dialog", lambda question: question.accept())
    click(play, "Clear")
    assert play.evaluate("localStorage.length") == 0


def test_a_link_carries_a_query_without_running_it(play: Page, site: Site) -> None:
    sql = "CREATE TABLE linked ORDER BY s AS\nSELECT 'é & 100% + #' AS s"
    run(play, "CREATE DATABASE links; USE links")
    play.fill("#query", sql)
    click(play, "Copy link")
    other = play.context.new_page()
    other.goto(play.input_value("#notice input"))
    expect(other.locator("#tree")).to_contain_text("links")
    expect(other.locator("#query")).to_have_value(sql)
    expect(other.locator("#notice")).to_contain_text("has not been run")
    assert site.server.rows("EXISTS links.linked") == [["0"]]
    click(other, "Run")
    wait(other)
    assert site.server.rows("SELECT s FROM links.linked") == [["é & 100% + #"]]


def test_the_dashboard_follows_the_caches_but_not_itself(page: Page, site: Site) -> None:
    site.server.query("SYSTEM DROP QUERY CACHE")
    for number in range(120):
        site.server.query(f"SELECT {number}", use_query_cache=1)
    page.goto("/dashboard")
    expect(page.locator("#entry-count")).to_have_text("The 100 that expire last, of 120")
    expect(page.locator(".legend").nth(4)).to_have_text("Read 0Inserted 0")
    for _ in range(4):
        site.server.query(f"SELECT '{MARKUP}'", use_query_cache=1, query_cache_ttl=600)
    expect(page.locator("#entries")).to_contain_text(MARKUP)
    expect(page.locator(".legend").first).to_contain_text("Query 75%")
    polls = "SELECT count() FROM system.query_log WHERE user = 'default' AND endsWith(query, 'system.events')"
    assert site.server.rows(polls) == [["0"]]


@on_own_server
def test_the_dashboard_survives_restarts_and_says_when_it_is_not_live(page: Page, site: Site) -> None:
    liveness, rows = page.locator("#liveness"), page.locator("#plots .card").nth(4)
    page.goto("/dashboard")
    expect(liveness).to_have_text("Live")
    for _ in range(2):
        site.server.query("SELECT sum(number) FROM numbers(100000)")
        expect(rows).to_contain_text(re.compile(r"Read [1-9]"))
        restart(site.server)
        # The count of queries is then higher than before, and so does not give the restart away.
        for _ in range(30):
            site.server.query("SET max_threads = 1")
        expect(rows).to_contain_text("Read 0")
    assert not re.search(
        "NaN|undefined|-", " ".join(page.locator("[text-anchor=end], .legend").all_text_contents())
    )

    with hanging(site.server):
        expect(page.locator("#notice")).to_contain_text("The server is not answering. These figures are from")
        expect(liveness).to_have_text("Not live")
        expect(rows.locator(".legend")).to_have_text("ReadInserted")
    expect(liveness).to_have_text("Live")
