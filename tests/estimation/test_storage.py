"""Saving and loading."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fmab_jax as fmab
from tests.designs import PAPER, TWO_GROUPS, brute_force

VERSION_1 = Path(__file__).parents[1] / "fixtures" / "model-v1.json"


@pytest.fixture(scope="module")
def frame():
    words = np.where(fmab.simulate(TWO_GROUPS, 600, seed=0).responses, "agree", "disagree")
    frame = pd.DataFrame(words, columns=[f"Frage {letter}" for letter in "äbcdefghij"])
    return frame.assign(id=[f"secret{i}" for i in range(600)])


@pytest.fixture(scope="module")
def fit(frame):
    return fmab.fit(fmab.read(frame, id="id"), components=2)


def test_a_loaded_model_is_the_saved_one(fit, frame, tmp_path):
    fit.save(tmp_path / "model.json")
    loaded = fmab.load(tmp_path / "model.json")
    pd.testing.assert_frame_equal(loaded.predictions(frame), fit.predictions(), check_exact=True)
    assert loaded.summary() == fit.summary()
    assert "secret" not in (tmp_path / "model.json").read_text()
    assert (tmp_path / "model.json").stat().st_size < 6000
    with pytest.raises(fmab.DataError, match="data="):
        fmab.standard_errors(loaded)
    with pytest.raises(fmab.DataError, match="not the data"):
        fmab.standard_errors(loaded, data=frame[:300])
    np.testing.assert_array_equal(
        fmab.standard_errors(loaded, data=frame).loadings, fmab.standard_errors(fit).loadings
    )


def test_rotations_and_masks_survive(tmp_path):
    target = np.where(PAPER.loadings > 1, np.nan, 0)
    model = fmab.rotate(fmab.Fit.from_params(PAPER), "target", target=target, oblique=True)
    replace(model, free_loadings=PAPER.loadings > 0).save(tmp_path / "model.json")
    loaded = fmab.load(tmp_path / "model.json")
    np.testing.assert_array_equal(loaded.rotation.target, target)
    np.testing.assert_array_equal(loaded.free_loadings, PAPER.loadings > 0)
    np.testing.assert_array_equal(loaded.scores(np.eye(10)), model.scores(np.eye(10)))


def test_a_version_1_file_opens_whole(tmp_path):
    model = fmab.load(VERSION_1)
    assert (model.n, model.n_parameters, model.item_names[0]) == (600, 23, "Frage ä")
    y = fmab.simulate(TWO_GROUPS, 5, seed=0).responses
    first = fmab.Params(*model.params[:2], *(field[:1] for field in model.params[2:]))
    words = pd.DataFrame(np.where(y, "Agree", "DISAGREE"), columns=model.item_names)
    expected = brute_force(first, y) / brute_force(model.params, y)
    np.testing.assert_allclose(model.predict_proba(words)[0], expected, atol=1e-7)
    model.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(VERSION_1.read_text())


def test_a_newer_file_says_so(tmp_path):
    (tmp_path / "m.json").write_text(json.dumps(json.loads(VERSION_1.read_text()) | {"version": 2}))
    with pytest.raises(fmab.ModelFileError, match=r"version 2.*Upgrade"):
        fmab.load(tmp_path / "m.json")


@pytest.mark.parametrize(
    "content", [b"", b"[]", b"{}", b"\x80\x04K.", VERSION_1.read_bytes()[:900], None]
)
def test_other_files_are_refused(content, tmp_path):
    if content is not None:
        (tmp_path / "m.json").write_bytes(content)
    with pytest.raises(fmab.ModelFileError, match=r"m\.json"):
        fmab.load(tmp_path / "m.json")


def test_damage_to_any_field_is_an_error_of_ours(tmp_path):
    document = json.loads(VERSION_1.read_text())
    places = [(document, key) for key in document]
    places += [
        (document[key], inner)
        for key in ("params", "starts", "computation")
        for inner in document[key]
    ]
    for record, key in places:
        kept = record.pop(key)
        for damage in ({}, {key: {"a": [1]}}):
            record.update(damage)
            (tmp_path / "m.json").write_text(json.dumps(document))
            with pytest.raises(fmab.ModelFileError):
                fmab.load(tmp_path / "m.json")
        record[key] = kept
