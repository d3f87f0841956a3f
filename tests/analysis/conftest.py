import html
import re

import pytest


@pytest.fixture
def words(tmp_path):
    """Takes a client to the plain text of its report."""

    def of(client):
        client.save_report(tmp_path / "report.html")
        page = (tmp_path / "report.html").read_text(encoding="utf-8").split("<script>")[0]
        page = re.sub(r"<script.*?</script>", "", page)
        return " ".join(html.unescape(re.sub("<[^>]*>", " ", page)).split())

    return of
