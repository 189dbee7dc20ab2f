"""The alert rules fire when they should, on metrics that the bridge serves."""

import re

import yaml

from . import DEPLOY, Web, run

RULES = [rule for group in yaml.safe_load((DEPLOY / "alerts.yml").read_text())["groups"] for rule in group["rules"]]
CASES = DEPLOY.parent / "tests/deploy/alerts.test.yml"


def test_the_rules_are_valid():
    run("promtool", "check", "rules", "--lint-fatal", DEPLOY / "alerts.yml")


def test_the_rules_fire_only_when_they_should():
    run("promtool", "test", "rules", CASES)
    checks = [check for case in yaml.safe_load(CASES.read_text())["tests"] for check in case.get("alert_rule_test", [])]
    assert {check["alertname"] for check in checks if check.get("exp_alerts")} == {rule["alert"] for rule in RULES}


def test_the_bridge_serves_every_series_that_they_name(bridge, simulator, mosquitto, client):
    broker, web = mosquitto(), Web()
    operator = client(broker)
    bridge(mqtt={"url": broker.url}, web={"listen": web.address}, devices={"gate": simulator("ipgate").device()})
    operator.expect("fieldbridge/gate/value/ti/0.2.6", value=10.5)
    operator.expect_status("bridge", "online")
    assert operator.write("gate", "ti/0.2.6", 1)["ok"]
    # A result has no series until it occurs.
    samples = web.get("/metrics").text.replace('result="ok"', 'result="unconfirmed"').splitlines()

    for rule in RULES:
        for name, label in re.findall(r"(fieldbridge_\w+)(?:\{(.*?)\})?", rule["expr"]):
            series = [each for each in samples if re.match(rf"{name}[{{ ]", each) and label in each]
            assert series, f"{rule['alert']} needs {name} {label}"
            for shown in set(re.findall(r"\$labels\.(\w+)", rule["annotations"]["summary"])) - {"instance"}:
                assert f'{shown}="' in series[0], f"{rule['alert']} shows {shown}, which {name} lacks"
