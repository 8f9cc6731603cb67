"""What a user sees of a deployment, through its commands, routes and topics alone."""

import json

from prometheus_client.parser import text_string_to_metric_families

from tests.release.scenario import INDIVIDUALS, PROBES


def summaries(deployment):
    return {"live": deployment.summary("--describe"), "refit": deployment.summary("--refit", "reml")}


def lookups(deployment, worker):
    """For each model, the status and body of its summary, of each individual and of some predictions."""

    def ask(path, event=None):
        status, body = worker.get(path, event and json.dumps(event).encode())
        answer = json.loads(body)
        answer.pop("snapshot_age_seconds", None)
        return {"status": status, "body": answer if status == 200 else None}

    return {
        model: {
            "summary": ask(f"/models/{model}"),
            "individuals": {who: ask(f"/models/{model}/individuals/{who}") for who in INDIVIDUALS},
            "predictions": [ask(f"/models/{model}/predict", event) for event in PROBES],
        }
        for model in deployment.config.models
    }


def predictions(deployment):
    """For each model, the predictions by their event's partition and offset."""
    found = {model: {} for model in deployment.config.models}
    for prediction in deployment.predictions():
        source = prediction["source"]
        assert source.pop("topic") == deployment.input
        place = f"{source['partition']}:{source['offset']}"
        assert place not in found[prediction["model"]], f"doubled: {prediction}"
        found[prediction["model"]][place] = prediction
    return found


def dead_letters(deployment):
    """The headers of each dead letter, by its partition and offset. The wording of `detail` is free to change."""
    letters = [headers for _, headers in deployment.dead_letters()]
    found = {
        f"{headers['source.partition']}:{headers['source.offset']}": headers
        | {"detail": bool(headers["detail"]), "source.topic": headers["source.topic"] == deployment.input}
        for headers in letters
    }
    assert len(found) == len(letters), "a dead letter is doubled"
    return found


def routes(worker):
    paths = json.loads(worker.get("/openapi.json")[1])["paths"]
    return {path: dict.fromkeys(methods, True) for path, methods in paths.items()}


def metrics(worker):
    """The type and label names of each metric."""
    return {
        family.name: {"type": family.type, "labels": {name: True for each in family.samples for name in each.labels}}
        for family in text_string_to_metric_families(worker.get("/metrics")[1])
        if family.name.startswith("semastream")
    }
