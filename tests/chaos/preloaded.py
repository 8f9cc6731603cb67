"""Imported by the process from which workers are forked, so that each starts with its modules and kernels loaded."""

import semastream.cli.app
import semastream.web.server
import semastream.worker.follower
from semastream.config import validate
from semastream.precompile import warm_up_json
from semastream_models.runtime import warm_up
from tests.chaos.load import MODELS

warm_up_json()
for model in validate({"models": MODELS}).models.values():
    warm_up(model.spec)
semastream.worker.follower.warm_up = lambda spec: None  # no fork need do it again
