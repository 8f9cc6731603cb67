"""Every command, flag, setting and library name of each release is still there."""

import json
from pathlib import Path

import pytest

from tests.release.comparing import assert_kept, differences
from tests.release.fixtures import FOLDER
from tests.release.surface import surface


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_all_that_a_release_offered_is_still_offered(release):
    assert_kept(json.loads((FOLDER / release / "surface.json").read_text()), surface(Path(__file__).parents[2]))


def test_the_comparison_allows_additions_and_nothing_else():
    pinned = {"n": 3, "fixed": {"x": 1.0}, "terms": ["x"]}
    assert not list(differences(pinned, pinned | {"held": 0, "fixed": {"x": 1 + 1e-12, "z": 2.0}}))
    for change in ({"n": 4}, {"fixed": {}}, {"fixed": {"x": 1.001}}, {"fixed": {"x": None}}, {"terms": ["x", "z"]}):
        assert len(list(differences(pinned, pinned | change))) == 1
