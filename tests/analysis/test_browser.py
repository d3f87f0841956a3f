"""The report in headless Chromium: it draws, with no console message and no request."""

import json
import os
import re
import shutil
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from ax import ChoiceParameterConfig

import ax_manifold as am
from ax_manifold.analysis import FrontPlot, ProgressPlot
from ax_manifold.analysis.page import card_section
from tests.analysis.campaigns import exact_cost
from tests.helpers import CONFIGS, make_client, run

FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
    *("--enable-logging=stderr", "--virtual-time-budget=60000", "--dump-dom"),
]
IMAGE, CLOSER = "<img src=missing.png onerror=console.error(1)>", "</script><!--<script>"


@pytest.fixture
def browse(tmp_path):
    """Takes a file to its final markup, its console messages and the addresses it asked for."""
    if (program := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed")

    def browse(path):
        log = tmp_path / "network.json"
        own = [f"--user-data-dir={tmp_path / 'profile'}", f"--log-net-log={log}"]
        own += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
        command = [program, *FLAGS, *own, path.as_uri()]
        result = subprocess.run(command, capture_output=True, text=True, timeout=180, check=True)
        details = [event.get("params", {}) for event in json.loads(log.read_text())["events"]]
        # The browser's own requests have no page behind them.
        asked = [
            d["url"] for d in details if d.get("initiator", "not an origin") != "not an origin"
        ]
        return result.stdout, re.findall(r"CONSOLE.*", result.stderr), asked

    return browse


def test_every_card_draws_and_names_stay_text(browse, tmp_path):
    configs = [
        am.SimplexParameterConfig(CLOSER, 3, component_names=[IMAGE, "<b>%{x}</b>", "Öl & 水"]),
        ChoiceParameterConfig("<i>tool", [IMAGE, "<a href='x'>saw</a>"], "str", False),
        *(CONFIGS[name] for name in ("sphere", "rotation", "spd", "torus")),
    ]
    client = am.ManifoldClient(random_seed=0)
    client.configure_experiment(configs, name=f"</title>{IMAGE}")
    client.configure_optimization("yield")
    client.configure_tracking_metrics(["cost"])
    client.configure_generation_strategy(initialization_budget=12)
    client.mark_trial_failed(*client.get_next_trials(1), IMAGE)
    run(client, 12, lambda p: {**exact_cost(p), "yield": (p["u"][0], 0.0)})
    client.save_report(path := tmp_path / "report.html")
    # A report on both objectives would draw every map twice, so only its further cards are added.
    client.configure_optimization("yield, -cost")
    further = "".join(map(card_section, client.compute_analyses([FrontPlot(), ProgressPlot()])))
    path.write_text(path.read_text().replace("<section>", f"{further}<section>", 1))

    markup, messages, requests = browse(path)
    assert (messages, requests) == ([], [])
    drawn = re.sub(r"<script.*?</script>", "", markup, flags=re.DOTALL)
    assert 'data-drawn="all"' in drawn and " Error</h2>" not in drawn
    titles = ["Trade-offs", "trial by trial", "What matters", "can I stray", "Trials of k", "along"]
    titles += ["over u", "over q", "over t_0 and t_1", "over &lt;/script&gt;", "be trusted?"]
    assert [title for title in titles if title not in drawn] == []
    assert drawn.count('class="cartesianlayer"') == path.read_text().count('class="figure"') > 15
    assert not re.findall(r"<(?:img|canvas|b|i|a)[ >]", re.sub(r'="[^"]*"', "", drawn))
    assert re.search(r"<text[^>]*>[^<]*&lt;b&gt;%\{x\}&lt;/b&gt;", drawn)


def test_a_request_would_be_refused_and_noticed(browse, tmp_path):
    make_client([CONFIGS["sphere"]]).save_report(path := tmp_path / "report.html")
    with HTTPServer(("127.0.0.1", 0), BaseHTTPRequestHandler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}/a.png"
        path.write_text(page := path.read_text().replace("<h1>", f"<img src={address}><h1>"))
        _, messages, requests = browse(path)
        path.write_text(page.replace("Content-Security-Policy", "nothing"))
        without_policy = browse(path)[2]
        server.shutdown()
    assert "Content Security Policy" in "".join(messages) and not requests
    assert address in without_policy
