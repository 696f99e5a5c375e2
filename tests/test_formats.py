"""What earlier releases wrote opens, whole. If a test here fails, mend the reader, not the file."""

import copy
import json
import shutil

import pytest
from sklearn.base import BaseEstimator, clone

import gdsurv as gd
from frozen import CHECKPOINTS, LINE, MODELS, STUDIES, answers, predicted, samples, visits
from gdsurv.estimators._life_table._curves import OWN_CURVES
from gdsurv.saving._file import _checksum

SAMPLES = samples()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.json"


def load(document, path):
    # Tools that pass JSON on may sort its keys.
    path.write_text(json.dumps(document, sort_keys=True))
    return gd.load(path, law=LINE)


def holds(new, old):
    """Say whether a JSON value has all that another does. Keys may be added."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    if isinstance(old, list) and old and isinstance(old[0], dict):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


@pytest.mark.parametrize("name", SAMPLES)
def test_a_model_answers_as_it_did_and_is_written_as_it_was(name, path):
    document, expected = SAMPLES[name]["file"], SAMPLES[name]["answers"]
    fit = load(document, path)
    found = predicted(path) if name == "command" else answers(fit)
    for question, values in expected.items():
        # Errors pass through differences, whose steps may change.
        tolerance = 1e-4 if question.startswith("errors") else 1e-6
        near = values if question == "names" else pytest.approx(values, tolerance, 0, nan_ok=True)
        assert found[question] == near, question
    gd.save(fit, path)
    kept = document.keys() - {"checksum", "release", "preparation"}
    assert holds(json.loads(path.read_text()), {key: document[key] for key in kept})


def test_every_estimator_law_and_curve_has_a_sample():
    files = [sample["file"] for sample in SAMPLES.values()]
    classes = (each for each in vars(gd).values() if isinstance(each, type))
    estimators = {each.__name__ for each in classes if issubclass(each, BaseEstimator)}
    assert {file["estimator"] for file in files} == estimators
    for setting, names in (("law", gd.LAWS), ("curve", OWN_CURVES)):
        assert set(names) <= {str(file["settings"].get(setting)) for file in files}


@pytest.mark.parametrize("name", ["joint", "causes, one law and clusters"])
def test_a_file_knows_its_data_and_its_settings_again(name, path):
    fit, X = load(SAMPLES[name]["file"], path), visits()
    y = gd.outcome(X["status"] == 2, X["time"])
    if name != "joint":
        people = X.drop_duplicates("id")
        X, y = people[["albumin", "sex"]], gd.outcome(people["status"], people["time"])
    again = clone(fit).fit(X, y)
    assert list(again.params_) == list(fit.params_)
    assert gd.compare(fit, again)["delta_bic"].max() < 1e-4


@pytest.mark.parametrize("name", ["joint", "latent", "law", "competing", "first-exit"])
def test_files_without_the_optional_keys(pbc, name):
    """Each was fitted to `pbcseq`, so its stored log-likelihood must come out again."""
    (X, y), fit = pbc, gd.load(MODELS.with_name(f"{name}-1.json"))
    if name == "competing":
        y = gd.outcome(X["status"], y["time"])
    if name != "joint":
        first = (X["day"] == 0).to_numpy()
        X, y = X.loc[first, ["age", "sex"]], y[first]
    assert fit.log_likelihood(X, y) == pytest.approx(fit.log_likelihood_, abs=1e-8)
    assert fit.summary()["std_error"].notna().any()


def test_a_later_releases_option_is_not_taken_for_damage(path):
    document = copy.deepcopy(SAMPLES["law, weibull"]["file"]) | {"release": "99.0"}
    document["settings"]["novelty"] = 1
    with pytest.raises(ValueError, match=r"damaged.*novelty"):
        load(document, path)
    del document["checksum"]
    document["checksum"] = _checksum(document)
    with pytest.raises(ValueError, match=r"which gdsurv 99\.0 wrote.*novelty.*or a later one"):
        load(document, path)


@pytest.mark.filterwarnings("ignore:Resuming from")
@pytest.mark.parametrize("name", STUDIES)
def test_a_later_release_takes_a_studys_results_from_its_checkpoint(name, tmp_path, monkeypatch):
    monkeypatch.setattr(gd, "__version__", "99.0")
    stored = CHECKPOINTS / f"{name}-1.jsonl"
    result = gd.study(**STUDIES[name], checkpoint=shutil.copy(stored, tmp_path))
    rows = json.loads(stored.read_text().splitlines()[1])["estimates"]
    columns = ["parameter", "interval", "estimate", "std_error", "lower", "upper", "note"]
    expected = [list(map(str, row)) for row in rows if row[-1] != "fixed"]
    assert result.estimates[columns].map(str).to_numpy().tolist() == expected
    assert (tmp_path / stored.name).read_bytes() == stored.read_bytes()
