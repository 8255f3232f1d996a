"""stats --html, as text and in a real browser."""

import html
import json
import re
import shutil
import subprocess

import pytest

from qsend.notices.advice import advice

HOSTILE = '<script>document.title=1</script><img src="x.png"><a href="x.html">\u00e9' + "w" * 300
# A frame gives a narrower view than Chromium's smallest window, and lets a script look inside.
PROBE = """
<iframe src="page.html" width="340"></iframe><iframe src="page.html" width="1280"></iframe>
<script>onload = () => document.body.textContent = JSON.stringify(Array.from(frames, view => {
  const all = query => [...view.document.querySelectorAll(query)];
  const box = element => element.getBoundingClientRect();
  return {
    overflow: view.document.documentElement.scrollWidth - view.innerWidth,
    active: all("script, img, a, link, iframe").length,
    requests: view.performance.getEntriesByType("resource").length,
    bars: all(".slot > *").filter(bar => box(bar).height > 2 && box(bar).width > 2).length,
    columns: new Set(all(".plot").map(plot => box(plot).left)).size,
    text: view.document.body.innerText,
  };
}))</script>"""


@pytest.fixture
def page(mta, net, far):
    net.domain("odd.test", RCPT=f"550 5.1.1 {HOSTILE}")
    net.domain(slow := "s" * 60 + ".test", RCPT="451 4.3.0 later")
    mta.send("a@far.test", "b@odd.test", f"c@{slow}")
    mta.once()
    return mta.qsend("stats", "--html")


def test_the_page_is_inert_and_whole(page):
    assert page.isascii() and not re.search(r"<(script|img|a|link)\b|url\(|@import|://", page)
    assert HOSTILE in html.unescape(page) and advice("no-mailbox") in html.unescape(page)
    assert re.search(r'<th scope="row">s+\.test</th><td[^>]*>1</td>', page)


def test_a_page_about_nothing(mta):
    page = mta.qsend("stats", "--html", "--to", '"><b>')
    assert "The queue is empty." in page and "No results" in page and "<b>" not in page
    assert "cannot be given together" in mta.qsend("stats", "--html", "--json", status=2)


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs the chromium package")
def test_in_a_browser_wide_and_narrow(page, tmp_path):
    (tmp_path / "page.html").write_text(page)
    (tmp_path / "probe.html").write_text(PROBE)
    command = [
        *("chromium", "--headless", "--no-sandbox", "--disable-gpu", "--dump-dom"),
        *("--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"),
        *("--allow-file-access-from-files", f"--user-data-dir={tmp_path}/profile"),
        f"file://{tmp_path}/probe.html",
    ]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    narrow, wide = json.loads(html.unescape(re.search(r"<body>(.*)</body>", dom)[1]))
    assert (narrow["columns"], wide["columns"]) == (1, 2)
    for view in (narrow, wide):
        assert view["overflow"] <= 0 and view["active"] == view["requests"] == 0
        assert view["bars"] >= 4 and HOSTILE in view["text"]
