"""Files, pickles and programs from every release keep working. Each folder of `released/` is what one wrote."""

import json
import pickle
from pathlib import Path

import pytest
import release
from support import assert_agrees

import rareq

pytestmark = pytest.mark.parametrize(
    "folder", sorted((Path(__file__).parent / "released").iterdir()), ids=lambda folder: folder.name
)


def stored(folder):
    return pickle.loads((folder / "values.pickle").read_bytes())


def record(folder):
    return json.loads((folder / "record.json").read_text())


@pytest.mark.parametrize("ending", ["toml", "json"])
def test_files_open_whole_and_are_written_as_they_were(folder, ending, tmp_path):
    for name in stored(folder)["models"]:
        path = folder / f"{name}.{ending}"
        assert rareq.load(path) == release.MODELS[name]
        rareq.save(release.MODELS[name], tmp_path / path.name)
        assert (tmp_path / path.name).read_bytes() == path.read_bytes()


def test_pickles_open_whole(folder):
    values = stored(folder)
    assert values["models"] == {name: release.MODELS[name] for name in values["models"]}
    assert values["methods"] == release.METHODS[: len(values["methods"])]
    assert {name: release.plain(result) for name, result in values["results"].items()} == record(folder)["results"]
    assert "±" in str(values["results"]["estimate"])
    assert len(str(values["results"]["sweep"]).splitlines()) == 3


def test_pickled_models_and_methods_still_answer(folder):
    models, methods = stored(folder)["models"], {method.name: method for method in stored(folder)["methods"]}
    assert rareq.exact(models["phase"]) == rareq.exact(release.MODELS["phase"])
    result = rareq.estimate(models["line"], method=methods["reversal"], relative_error=0.004, rng=1)
    assert_agrees(result, stored(folder)["results"]["compare"][0])


def test_every_released_call_still_binds(folder):
    now = release.signatures()
    for name, then in record(folder)["signatures"].items():
        assert name in now
        if then is None:
            continue
        positional = [parameter for parameter in then if "POSITIONAL" in parameter[1]]
        assert now[name][: len(positional)] == positional, name
        assert all(parameter in now[name] for parameter in then), name
        added = [parameter for parameter in now[name] if parameter not in then]
        assert all(default is not None or kind.startswith("VAR") for _, kind, default in added), name


def test_every_released_flag_is_still_there(folder):
    now = release.flags()
    for command, then in record(folder)["flags"].items():
        assert set(then) <= set(now[command])
