"""Every kernel on a little data. `make test-kernels` also runs this as plain Python, and with bounds checks."""

import json

import numpy as np
import pytest

from semastream.codec import predictions
from semastream.codec.events.decoder import Decoder
from semastream.config import validate
from semastream_models.engine.engine import Engine
from semastream_models.numeric.jit import COMPILED
from semastream_models.simulate import SCENARIOS
from semastream_models.state.arrays import PREDICTED
from tests.models.streams import assert_sums_agree

# NumPy warns where compiled code silently gives infinity.
pytestmark = [] if COMPILED else pytest.mark.filterwarnings("ignore::RuntimeWarning")

FADING = {"half_life": 500}
KERNELS = ["sema-b", "ratings", "logistic", "poisson", "negative_binomial", "ofmlr", "shrinkage"]
CASES = [
    *(pytest.param(name, FADING, id=name) for name in KERNELS),
    pytest.param("drifting-weights", {}, id="drift"),
    pytest.param("sema-a", FADING | {"method": "paper"}, id="sema-paper"),
    pytest.param("ofmlr", FADING | {"method": "paper"}, id="ofmlr-paper"),
    # The other families go through the same loops, which take a quarter of a minute to compile for each.
    *(
        pytest.param(name, FADING, id=name, marks=[pytest.mark.slow] * COMPILED)
        for name in SCENARIOS
        if name not in (*KERNELS, "drifting-weights", "smart-scale") and not name.startswith("sema-")
    ),
]


@pytest.mark.parametrize(("name", "options"), CASES)
def test_events_become_predictions(name, options):
    scenario = SCENARIOS[name](individuals=5, seed=1)
    config = validate({"models": {"m": scenario.model | options}})
    spec, columns = config.models["m"].spec, {key: each.tolist() for key, each in scenario.draw(100).items()}
    events = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    events.append({"_op": "forget", spec.id_field: events[0][spec.id_field]})
    decoded = Decoder.of(config).decode([json.dumps(event).encode() for event in events]).events["m"]

    engine = Engine(spec)
    made = engine.apply(decoded.ids, decoded.rows).take(np.arange(100))
    out, encoded = made.out, predictions.encode("m", decoded.ids[:-1], made, {})
    assert [json.loads(each)["predicted"] for each in encoded] == out[:, PREDICTED].tolist()
    assert np.isfinite(out[:, PREDICTED]).all()
    assert engine.summary()["n"] == 100 - decoded.ids[:-1].count(decoded.ids[0])
    if not spec.options.drift:  # whose sums the records do not determine
        assert_sums_agree(engine, 1e-6)
