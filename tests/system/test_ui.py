import json
import re
from urllib.parse import quote

import pytest
from playwright.sync_api import expect, sync_playwright

from insurance_assets import Store
from tests.system.servers import (
    HOST,
    call,
    eventually,
    free_port,
    graphql,
    program,
    served_assets,
    serving,
    small_book,
)

pytestmark = pytest.mark.system
OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-quic",
    "--disable-sync",
]


REPOSITORY = "{ assetNodes { repository { name location { name } } } }"
STALE = "{ assetNodes { assetKey { path } staleStatus } }"


def stale(port):
    nodes = graphql(port, STALE)["assetNodes"]
    return {"/".join(n["assetKey"]["path"][1:]) for n in nodes if n["staleStatus"] == "STALE"}


def test_a_book_is_launched_read_approved_and_outdated_in_the_ui(tmp_path):
    chromium, port = program("chromium"), free_port()
    address, store = f"http://{HOST}:{port}", Store(tmp_path / "store")
    book = small_book(
        tmp_path / "book", models={"responses": ["pure_premium"], "risk_loading": 0.1}
    )
    call("insurance-assets", "run", book, "--until", "quotes", cwd=tmp_path)
    expect.set_options(timeout=120_000)

    with (
        (tmp_path / "ui.log").open("w") as log,
        serving("insurance-assets", "ui", "--port", port, cwd=tmp_path, stderr=log),
        sync_playwright() as driver,
    ):
        assert "test/model_in_force" in served_assets(port)
        repository = graphql(port, REPOSITORY)["assetNodes"][0]["repository"]
        location = repository["location"]["name"]
        browser = driver.chromium.launch(executable_path=chromium, args=OFFLINE)
        window = browser.new_context(viewport={"width": 1400, "height": 1000})
        window.set_default_timeout(120_000)
        window.route(lambda url: not url.startswith(f"http://{HOST}:"), lambda r: r.abort())
        page = window.new_page()

        def launch(job, config):
            typed = quote(json.dumps(config))
            page.goto(f"{address}/locations/{location}/jobs/{job}/playground/setup?config={typed}")
            page.get_by_role("button", name="Launch Run").click()
            page.wait_for_url(re.compile("/runs/"))

        page.goto(f"{address}/runs")
        expect(page.get_by_text(store.run().id[:8]).first).to_be_visible()

        launch("test_retrain", {"resources": {"test_options": {"config": {"as_of": "2024-09-30"}}}})
        eventually(lambda: store.run().status == "complete")
        run = store.run()
        assert run.start.as_of == "2024-09-30"

        page.goto(f"{address}/assets/test/pure_premium/relativities?view=checks&checkDetail=schema")
        expect(page.get_by_text("The table has the columns, types and ranges")).to_be_visible()
        expect(page.get_by_text("Passed", exact=True).first).to_be_visible()

        page.goto(f"{address}/assets/test/pure_premium/relativities")
        page.get_by_text(re.compile("Show Markdown")).first.click()
        plot = page.locator("img[src^='data:image/png']").first
        expect(plot).to_be_visible()
        assert plot.evaluate("image => image.naturalWidth") > 300

        page.goto(f"{address}/assets/test/signoff_pack")
        expect(page.get_by_text(f"Run {run.id[:8]} awaits approval").first).to_be_visible()
        with window.expect_page() as opened:
            page.locator("a[href$='/test/latest']").first.click()
        expect(opened.value.get_by_text(run.id).first).to_be_attached()

        decision = {"config": {"run": "latest", "by": "Committee"}}
        launch("test_approve", {"ops": {"test_approve_run": decision}})
        assert eventually(store.approved).id == run.id
        expect(page.get_by_text("RUN_SUCCESS").first).to_be_visible()
        page.goto(f"{address}/assets/test/model_in_force")
        expect(page.get_by_text("is in force, approved by Committee").first).to_be_visible()

        assert not stale(port)
        book.write_text(book.read_text().replace('"risk_loading" = 0.1', '"risk_loading" = 0.2'))
        page.goto(re.search(r"lineage graph: (\S+)", (tmp_path / "ui.log").read_text())[1])
        page.get_by_role("button", name="Reload definitions").click()
        outdated = eventually(lambda: stale(port))
        assert outdated == {"prices", "signoff_pack"}
        page.goto(f"{address}/assets/test/prices")
        expect(page.get_by_text(re.compile("^Unsynced")).first).to_be_visible()
