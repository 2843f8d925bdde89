"""The schemas lose nothing of any version's files, and refuse what does not fit them."""

import json
import math
import shutil
from typing import NotRequired, TypedDict

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT

import oslrjax as oj
from oslrjax._storage.checkpoint_folder import CHECKPOINT_FORMAT, CheckpointFolder
from oslrjax._storage.design_file import DESIGN_FORMAT, read_design, write_design
from oslrjax._storage.documents import checksum
from oslrjax._storage.fit_file import FIT_FORMAT, read_fit, write_fit
from oslrjax._storage.schema import FloatOrMinusInfinity, FloatOrNan, SchemaError, decode, encode

SAMPLES = ROOT / "tests" / "samples"
FILES = {
    FIT_FORMAT.name: sorted(SAMPLES.rglob("fit-*.json")),
    DESIGN_FORMAT.name: sorted(SAMPLES.rglob("design-*.json")),
    CHECKPOINT_FORMAT.name: sorted(SAMPLES.rglob("study.json")),
}


def read_json(path):
    return json.loads(path.read_bytes())


def label(path):
    return path.relative_to(SAMPLES).as_posix()


def leaves(value, path=()):
    """Each number, text and null of a document, with the keys and positions that lead to it."""
    if not isinstance(value, dict | list):
        yield path, value
        return
    for key, part in value.items() if isinstance(value, dict) else enumerate(value):
        yield from leaves(part, (*path, key))


@pytest.mark.parametrize(
    "kind", [FIT_FORMAT, DESIGN_FORMAT, CHECKPOINT_FORMAT], ids=lambda x: x.noun
)
def test_every_version_has_a_frozen_sample_and_the_manual_gives_the_newest(kind):
    versions = {read_json(path)["version"] for path in FILES[kind.name]}
    assert versions == {*kind.migrations, kind.version} == set(range(1, kind.version + 1))
    page = (ROOT / "docs" / "stored-formats.md").read_text(encoding="utf-8")
    assert f"| `{kind.name}` | {kind.version} |" in page


def migrated_path(path):
    """Where the newest version has what an earlier one had at `path`."""
    if {"comparability", "studies"} <= set(path) and not {"errors", "labels"} & set(path):
        at = path.index("studies")
        return (*path[:at], "errors", *path[at:])
    is_bare_note = path[-2:-1] == ("notes",) and path[0] in ("design", "looks")
    return (*path, "text") if is_bare_note else path


@pytest.mark.parametrize("path", FILES[FIT_FORMAT.name] + FILES[DESIGN_FORMAT.name], ids=label)
def test_every_value_of_a_sample_passes_through_its_schema(path, tmp_path):
    read, write = (read_fit, write_fit) if "fit" in path.name else (read_design, write_design)
    write(again := tmp_path / "again.json", read(path, dict))
    read(again, dict)
    rewritten = dict(leaves(read_json(again)))
    for keys, value in leaves(read_json(path)):
        if keys[-1] not in ("version", "written_by", "sha256"):
            assert rewritten.get(migrated_path(keys)) == value, keys


@pytest.mark.parametrize("manifest", FILES[CHECKPOINT_FORMAT.name], ids=label)
def test_every_chunk_of_a_sample_is_read(manifest):
    folder = CheckpointFolder(manifest.parent)
    chunks = [folder.read_chunk(runs) for runs in folder.list_chunks()]
    assert len(chunks) == len(list(manifest.parent.glob("*.npz"))) > 0
    assert all(("scales" in chunk) == ("estimands" in chunk) for chunk in chunks)


def test_a_chunk_that_lacks_an_array_is_damaged(tmp_path):
    folder = CheckpointFolder(shutil.copytree(SAMPLES / "checkpoint-v3-methods", tmp_path / "copy"))
    (runs,) = folder.list_chunks()
    whole = folder.read_chunk(runs)
    for lost in ("counts", "kept", "missed", "estimates", "estimands"):
        folder.write_chunk(runs, {name: whole[name] for name in whole.keys() - {lost}})
        assert folder.read_chunk(runs) is None, lost


class Bounds(TypedDict):
    efficacy: tuple[FloatOrMinusInfinity, ...]
    futility: FloatOrNan
    cap: float | None
    matrix: NotRequired[np.ndarray]


BOUNDS = {"efficacy": (-math.inf, np.float64(-2)), "futility": math.nan, "cap": None}


def test_each_null_comes_back_as_what_it_stood_for():
    document = encode(BOUNDS | {"matrix": np.eye(2)}, Bounds)
    assert json.dumps(document) == (
        '{"efficacy": [null, -2.0], "futility": null, "cap": null, '
        '"matrix": [[1.0, 0.0], [0.0, 1.0]]}'
    )
    np.testing.assert_equal(decode(document | {"later": 1}, Bounds), BOUNDS | {"matrix": np.eye(2)})


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (BOUNDS | {"renamed": 1}, "'renamed', which its schema lacks"),
        ({"efficacy": (), "cap": 1}, "lacks the key 'futility'"),
        (BOUNDS | {"cap": "1"}, "'cap' has a value of the wrong type"),
        (BOUNDS | {"matrix": [[1], [1, 2]]}, "'matrix' is not an array"),
    ],
)
def test_what_could_not_be_read_again_is_not_written(value, message):
    with pytest.raises(SchemaError, match=message):
        encode(value, Bounds)


def test_a_variance_component_of_a_later_release_is_not_ignored(tmp_path):
    fit, parts = read_json(SAMPLES / "fit-v5.json"), {"errors": {"miscoding": {"sd": 0.4}}}
    fit["comparability"] = parts | {"sha256": checksum(parts)}
    (path := tmp_path / "fit.json").write_text(json.dumps(fit))
    with pytest.raises(oj.InputError, match=r"lacks \(miscoding\). Upgrade"):
        oj.load(path)


def test_a_reference_of_a_later_version_within_a_design_asks_for_an_upgrade(tmp_path):
    design = read_json(SAMPLES / "design-v1.json")
    design["scenario"]["control"] |= {"version": 99, "comparability": {"sha256": checksum({})}}
    design["sha256"] = checksum({key: design[key] for key in ("design", "scenario")})
    (path := tmp_path / "design.json").write_text(json.dumps(design))
    with pytest.raises(oj.InputError, match=r"version 99.*Upgrade"):
        oj.load_design(path)


FIT = read_json(SAMPLES / "fit-v5.json")
# One leaf for each key, so that the long arrays do not crowd out the rest.
KEYS = {tuple(k for k in keys if isinstance(k, str)): keys for keys, _ in leaves(FIT)}
PARTS = sorted({keys[:end] for keys in KEYS.values() for end in range(1, len(keys) + 1)}, key=str)


@settings(max_examples=150)
@given(st.sampled_from(PARTS), st.sampled_from([None, "x", -1, [], {}, [None], True]))
def test_a_fit_with_any_value_replaced_loads_or_is_refused_by_name(tmp_path_factory, keys, value):
    part = fit = json.loads(json.dumps(FIT))
    for key in keys[:-1]:
        part = part[key]
    part[keys[-1]] = value
    (path := tmp_path_factory.getbasetemp() / "edited.json").write_text(json.dumps(fit))
    try:
        assert oj.load(path).params == oj.load(SAMPLES / "fit-v5.json").params
    except oj.InputError as error:
        assert path.name in str(error)
