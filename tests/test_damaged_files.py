"""A damaged model file is refused, or gives a model that works.

`GDSURV_EXAMPLES=4 pytest` tries every wrong kind on every entry, and more random changes.
"""

import copy
import functools
import json
import os
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gdsurv as gd
from fitted import case

MULTIPLE = int(os.environ.get("GDSURV_EXAMPLES", "1"))
FORMATS = Path(__file__).parent / "formats"
FILES = sorted(FORMATS.glob("*.json"))
ODD = [None, True, "", "x", "nan", "inf", "-inf", [], [[1]], {}, {"a": 1}, 0, -1, 2, 0.5, 10**4]
ODD += [10**9, 10**30, 10**400, 1e-300, 5e-324, 1e300, -1e300, float("nan"), float("inf")]
ODD += ["euler", "entry", "linear", "piecewise", "\ud800", {"custom": "a", "parameters": []}]


def mutated(document, random):
    """Return a copy with one entry changed, and where. Each key is as likely as its neighbours."""
    document = part = copy.deepcopy(document)
    where = []
    while True:
        keys = list(part) if isinstance(part, dict) else range(len(part))
        where.append(key := keys[random.integers(len(keys))])
        if not (isinstance(part[key], dict | list) and part[key] and random.random() < 0.85):
            break
        part = part[key]
    old, way = part[key], random.integers(6)
    if way == 0:
        del part[key]
    elif way == 1 and isinstance(old, list):
        part[key] = [old[::-1], old * 2, [ODD[random.integers(len(ODD))]] * len(old)][
            random.integers(3)
        ]
    elif way <= 2 and isinstance(old, float):
        part[key] = old * [-1, 1e3, -1e9, 1e-9, 1e100][random.integers(5)]
    else:
        part[key] = ODD[random.integers(len(ODD))]
    return document, f"{where} = {'deleted' if way == 0 else ascii(part[key]):.60}"


@functools.cache
def rows(name):
    """Return a few that suit a file."""
    if name.startswith("life-table"):
        return None
    if name.startswith("monitored"):
        signals = json.loads((FORMATS / name).read_text())["settings"]["signals"]
        return pd.DataFrame({"id": 1, "visit_time": [0, 0.5]} | dict.fromkeys(signals, (0, 0.3)))
    X = gd.datasets.load_pbcseq()[:2]
    X = X.assign(visit_time=X["day"] / 365.25, log_bili=np.log(X["bili"]))
    return X if name.startswith("joint") else X[["age", "sex"]]


def are_chances(values):
    return np.all((np.asarray(values) >= 0) & (np.asarray(values) <= 1))


# The answer to each must make sense, or be a refusal.
QUESTIONS = {
    "survival": lambda model, X: are_chances(model.predict_survival(X, [0, 5])),
    "hazard": lambda model, X: np.all(model.predict_hazard(X, [5]) >= 0),
    "risk": lambda model, X: not np.isnan(model.predict(X)).any(),
    "curve": lambda model, X: are_chances(model.predict_survival_function(X)[0].y),
    "band": lambda model, X: are_chances(model.survival_interval(X, [5])),
    "expectancy": lambda model, X: np.all(model.life_expectancy(X) >= 0),
    "words": lambda model, X: repr((model.summary(), model.identifiability(), model.model_)),
}


def is_refused(file, document, folder, questions, where=""):
    (folder / file.name).write_text(json.dumps(document))
    try:
        model = gd.load(folder / file.name)
    except ValueError:
        return True
    for name in questions:
        with suppress(ValueError), np.errstate(all="ignore"):
            assert QUESTIONS[name](model, rows(file.name)), (name, where)
    return False


def with_wrong_kinds(part, random):
    """Yield copies of a JSON value with each entry, at any depth, replaced by something else."""
    entries = part.items() if isinstance(part, dict) else enumerate(part[:1])
    for key, inner in entries:
        deeper = with_wrong_kinds(inner, random) if isinstance(inner, dict | list) else ()
        others = [value for value in (None, "x", [], -1) if value != inner]
        for value in (*(others[at] for at in random.permutation(len(others))[:MULTIPLE]), *deeper):
            twin = part.copy()
            twin[key] = value
            yield twin


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
def test_files_without_a_checksum(file, tmp_path):
    """Anyone can remove the checksum, or compute it again, so nothing else may rely on it."""
    document, random = json.loads(file.read_text()), np.random.default_rng(0)
    document.pop("checksum", None)
    for part in (document, *(cause["fit"] for cause in document.get("causes", ()))):
        # Only to make each copy quick to write and read.
        del part["data"].get("unique_times", [])[3:]
    assert not is_refused(file, document, tmp_path, QUESTIONS)
    refusals = [
        is_refused(file, each, tmp_path, ["survival"])
        for each in with_wrong_kinds(document, random)
    ]
    assert np.mean(refusals) > 0.5
    for _ in range(6 * MULTIPLE):
        twin, where = mutated(document, random)
        is_refused(file, twin, tmp_path, QUESTIONS, where)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("joint", "}}", "", "not a gdsurv model file"),
        ("joint", "{", "[" * 100_000, "not a gdsurv model file"),
        ("joint", '"version": 1', '"version": 2', "version 2.*Upgrade"),
        ("joint", '"hidden": 0', '"hidden": 1', "damaged: the units of y"),
        ("joint", "JointDiffusionSurvival", "os.system", "unknown estimator"),
        ("joint", '"subject": "id"', '"subject": []', "a column is described wrongly"),
        ("law", '"n_threads": null', '"n_threads": 0', "n_threads must be"),
        ("law", '"n_columns": 2', '"n_columns": 3', "n_columns disagree"),
        ("law", '"unique_times": [', '"unique_times": [1e9, ', "out of order"),
        ("competing", '"working": {"law": [', '"working": {"law": [-', "the working"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_name_the_fault(name, old, new, message, tmp_path):
    text = (FORMATS / f"{name}-1.json").read_text()
    (tmp_path / "model.json").write_text(text.replace(old, new, 1))
    with pytest.raises(ValueError, match=message):
        gd.load(tmp_path / "model.json")


def test_a_changed_digit_is_refused_but_another_layout_is_not(tmp_path):
    fit, path = case("law").fit, tmp_path / "model.json"
    gd.save(fit, path)
    text = path.read_text()
    document = json.loads(text, parse_float=lambda x: int(x[:-2]) if x[-2:] == ".0" else float(x))
    path.write_text(json.dumps(document, indent=2, sort_keys=True), "utf-8-sig", newline="\r\n")
    assert gd.load(path).params_ == fit.params_
    document["working"]["coef"][0] *= 1.001
    path.write_text(json.dumps(document))
    with pytest.raises(ValueError, match="has changed since it was saved"):
        gd.load(path)
    for length in range(0, len(text) - 1, 397):
        path.write_text(text[:length])
        with pytest.raises(ValueError, match="cut short"):
            gd.load(path)


@pytest.mark.parametrize(
    "X", [{("a", 1): np.arange(312) % 2}, {"a": pd.Categorical(np.resize([0, np.inf], 312))}]
)
def test_a_file_that_would_not_open_is_not_written(X, tmp_path):
    fit = gd.ParametricSurvival().fit(pd.DataFrame(X), case("law").y)
    with pytest.raises(ValueError, match="would not open again"):
        gd.save(fit, tmp_path / "model.json")
    assert not list(tmp_path.iterdir())
