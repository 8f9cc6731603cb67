"""Changes of the config, each rolled through three workers with a kill in the middle."""

import copy
import shutil

import tomli_w

from tests.chaos.fleet import PATIENCE
from tests.chaos.load import ARMS
from tests.chaos.victim import STEPS

# The models that come and go have an id of their own, so that the load's forgets do not concern them. A forget has
# no prediction, and so would not show on which side of a change it fell.
PASSING_MODEL = {"kind": "sema", "formula": "y ~ x + (1 | device)"}

_VERSION = "semastream_catalogue_version"


class RollingChanges:
    def __init__(self, fleet, load, history):
        self.fleet, self.deployment, self.load, self.history = fleet, fleet.deployment, load, history
        self._previous = None

    def menu(self):
        return {
            "roll: a model added": self.add_model,
            "roll: a model added with a backfill": self.backfill_with_forgets,
            "roll: a model removed": self.remove_model,
            "roll: a level appended": self.append_level,
            "roll: a setting changed": self.change_setting,
            "roll: back to the previous config": self.go_back,
            "a worker with an incompatible config": self.bring_incompatible,
        }

    def _models(self):
        return copy.deepcopy(self.deployment.settings["models"])

    def add_model(self, midway=lambda: None, **settings):
        self.roll(self._models() | {f"passing{len(self.history.versions)}": PASSING_MODEL | settings}, midway)

    def _require_passing_model(self):
        if not any(name.startswith("passing") for name in self._models()):
            self.add_model()

    def backfill_with_forgets(self):
        """Some devices are forgotten before the backfill, and some while it runs."""
        self._require_passing_model()
        with self.load.paused():
            devices = self.load.replace_devices([f"p{who}" for who in self.fleet.random.sample(range(1000), 100)])
            self.deployment.drain(PATIENCE)
        self.load.forget_devices(devices[:50])
        self.add_model(lambda: self.load.forget_devices(devices[50:]), backfill=True)

    def remove_model(self):
        self._require_passing_model()
        models = self._models()
        del models[next(name for name in models if name.startswith("passing"))]
        self.roll(models)

    def append_level(self):
        models = self._models()
        models["linear"]["levels"]["arm"] = list(ARMS[: len(self.history.levels) + 1])
        self.roll(models)

    def change_setting(self):
        models = self._models()
        changed = "estimator" in models["rates"]
        models["rates"].pop("estimator", None)
        models["rates"] |= {"passthrough": ["note"]} if changed else {"passthrough": ["note", "arm"], "estimator": "ml"}
        self.roll(models)

    def go_back(self):
        if self._previous is None:
            self.change_setting()
        self.roll(self._previous)

    def roll(self, models, midway=lambda: None):
        fleet, deployment = self.fleet, self.deployment
        fleet.scale_to(3)
        fleet.await_progress()
        version, old_workers = fleet.workers[0].metric(_VERSION), list(fleet.workers)
        earliest = deployment.committed_offsets(deployment.name, deployment.input)
        old_config = shutil.copy(deployment.path, deployment.path.with_suffix(".old.toml"))
        self._previous = self._models()
        deployment.configure(models=dict.fromkeys(self._previous) | models)

        # A worker that is killed before its turn starts again with the config that it had.
        fleet.retire(old_workers[0], replace=True)
        fleet.kill(old_workers[1], fleet.random.choice(list(STEPS)))
        midway()
        old_workers[1] = fleet.add(old_config)
        for worker in reversed(old_workers[1:]):
            fleet.await_progress()
            fleet.retire(worker, replace=True)

        fleet.await_each(lambda worker: worker.metric(_VERSION) > version)
        fleet.await_progress()
        fleet.scale_to(1)
        for name in models.keys() - self._previous.keys():
            fleet.await_each(lambda worker, name=name: worker.metric("semastream_predictions_total", model=name))
        fleet.await_each(lambda worker: not worker.metric("semastream_backfill_remaining_offsets"))
        fleet.await_progress()
        self.history.add_version(models, earliest, deployment.end_offsets(deployment.input))

    def bring_incompatible(self):
        settings = copy.deepcopy(self.deployment.settings)
        settings["models"]["linear"]["formula"] = "y ~ arm + (1 | id)"
        (config := self.deployment.path.with_suffix(".incompatible.toml")).write_text(tomli_w.dumps(settings))
        assert "models.linear does not fit" in self.fleet.launch(config).refusal()
