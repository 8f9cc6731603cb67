"""A drifting stream through the service."""

import time

import numpy as np
import pandas as pd

from semastream_models import Learner
from semastream_models.simulate import drifting_weights
from tests.servers.deployment import QUICK


def test_two_workers_under_kills_predict_as_well_as_one_pass(deploy):
    scenario = drifting_weights(individuals=1000)
    data = pd.DataFrame(scenario.draw(30_000)).rename_axis("row").reset_index()
    model = scenario.model | {"passthrough": ["row"], "fields": ["predicted", "lower", "upper", "tail", "time"]}
    deployment = deploy({"kg": model}, kafka={"client": QUICK}, state={"snapshot_interval": 0.3})
    workers = [deployment.serve(), deployment.serve()]
    for turn, start in enumerate(range(0, len(data), 1000)):
        deployment.produce(data[start : start + 1000].to_dict("records"), key="person")
        time.sleep(0.2)
        if turn in (8, 20):
            workers.pop(0).kill()
            workers.append(deployment.serve())

    served = pd.DataFrame(deployment.predictions()).sort_values("row", ignore_index=True)
    assert served.row.tolist() == data.row.tolist()
    assert (served.time == data["at"]).all()
    scored, alone = slice(len(data) // 10, None), Learner(**scenario.model).learn(data)
    ours, best = (np.sqrt(np.mean((data.kg - each.predicted)[scored] ** 2)) for each in (served, alone))
    assert ours < 1.02 * best
    assert 0.93 < data.kg.between(served.lower, served.upper)[scored].mean() < 0.97
