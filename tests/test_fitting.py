"""The trainer: its options, its invariances, and awkward data."""

import copy
import random

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import torchmix as tm
from torchmix import covariances as cov
from torchmix import means

GENES = tm.simulate.time_course(240, sd=0.9)
TRUTH = GENES.units["component"]
SPLINES = tm.Mixture(tm.Gaussian(6, means.ThinPlate(8)))


def fit(model=SPLINES, data=GENES, init=None, **options):
    return tm.EMTrainer(**{"seed": 0, "starts": 8, **options}).fit(model, data, init)


def matrix(values):
    return tm.Profiles.from_matrix(values, time=GENES.times)


@pytest.mark.parametrize(
    ("kind", "layer"),
    [
        ("spherical", cov.Spherical()),
        ("diag", cov.Diagonal()),
        ("full", cov.Full()),
        ("tied", cov.Full(tied=True)),
    ],
)
@pytest.mark.parametrize("threads", [1, 2])
def test_iterations_equal_those_of_scikit_learn(kind, layer, threads):
    rng = np.random.default_rng(0)
    labels = np.arange(1024) % 3
    values = rng.normal(size=(1024, 4)) + labels[:, None] * [1, 0, -1, 0.5]
    peer = GaussianMixture(3, covariance_type=kind, tol=0, max_iter=6, reg_covar=0)
    peer._initialize_parameters = lambda X, *_, **__: peer._initialize(X, np.eye(3)[labels])
    with pytest.warns(match="converge"):
        peer.fit(values)
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        ours = fit(
            tm.Mixture(tm.Gaussian(3, covariance=layer)),
            tm.Profiles.from_matrix(values),
            labels,
            tol=0,
            max_iter=6,
        )
    finally:
        torch.set_num_threads(before)
    assert len(ours.history) == 6
    assert ours.probabilities.to_numpy() == pytest.approx(peer.predict_proba(values), abs=1e-9)
    assert ours.bic_units == pytest.approx(peer.bic(values))


def test_a_fit_changes_nothing_outside_itself():
    model = copy.deepcopy(SPLINES)
    before = (
        torch.get_rng_state(),
        random.getstate(),
        torch.get_default_dtype(),
        torch.get_num_threads(),
    )
    first, second = fit(model, starts="auto"), fit(model, starts="auto")
    assert torch.equal(before[0], torch.get_rng_state())
    assert before[1:] == (random.getstate(), torch.get_default_dtype(), torch.get_num_threads())
    assert not list(model.parameters())
    assert first.probabilities.equals(second.probabilities)
    assert (np.diff(first.weights) <= 0).all()


@pytest.mark.parametrize("change", [lambda v: v + 1e6, lambda v: v * 1e-6])
def test_offset_and_scale_do_not_change_the_clustering(change):
    assert fit(data=matrix(change(GENES.values))).labels.tolist() == fit().labels.tolist()


def test_row_order_and_form_do_not_matter():
    expected = fit(starts=1)
    shuffled = fit(data=GENES[np.random.default_rng(0).permutation(len(GENES))], starts=1)
    long = tm.Profiles.from_long(GENES.to_frame().dropna(), unit="unit", time="time", value="value")
    assert shuffled.labels.sort_index().equals(expected.labels)
    assert fit(data=long, starts=1).log_likelihood == pytest.approx(expected.log_likelihood)


def test_calendar_years_text_ids_and_shuffled_visits_give_the_same_fit():
    frame = tm.simulate.patients(120, 2).to_frame()
    other = frame.assign(
        time=2000 + 2 * frame["time"], unit="p" + frame["unit"].astype(str)
    ).sample(frac=1, random_state=0)
    model = tm.Mixture(
        tm.Gaussian(2, means.Linear("time + I(time^2)"), cov.CAR1(), tm.RandomEffects("1 + time"))
    )
    first, second = (
        fit(model, tm.Profiles.from_long(f, unit="unit", time="time", value="value"), starts=2)
        for f in (frame, other)
    )
    assert second.log_likelihood == pytest.approx(first.log_likelihood, abs=1e-4)
    assert second.labels.tolist() == first.labels.tolist()


def test_long_series_are_whitened_and_not_factorised():
    data = tm.simulate.patients(4, 1, visits=(20_000, 20_000))
    model = tm.Mixture(
        tm.Gaussian(1, means.Polynomial(1), cov.CAR1(), tm.RandomEffects("1 + time"))
    )
    table = fit(model, data, tol=1e-6).parameters().set_index("name")
    assert table.loc["variance", "estimate"] == pytest.approx(1, abs=0.03)


def test_every_kind_of_start():
    from_labels = fit(init=TRUTH.to_numpy())
    for init in (
        TRUTH[::-1],
        "class " + TRUTH.astype(str),
        np.eye(6)[TRUTH],
        from_labels,
        from_labels.probabilities,
    ):
        assert fit(init=init).labels.equals(from_labels.labels)
    assert (from_labels.labels == TRUTH).mean() > 0.9
    assert len(fit(init=from_labels).history) <= 3
    richer = fit(tm.Mixture(tm.Gaussian(6)), init=from_labels)
    assert richer.log_likelihood > from_labels.log_likelihood
    for method in ("random", "kmeans++"):
        assert adjusted_rand_score(TRUTH, fit(start_method=method, starts=20).labels) > 0.8


def test_moves_escape_the_optima_in_which_the_papers_starts_end():
    data, model = (
        tm.simulate.integrated_ar(0.1, 100, 0),
        tm.Mixture(tm.Gaussian(16, means.ThinPlate(16))),
    )
    truth = fit(model, data, data.units["component"]).log_likelihood
    paper = {"starts": 10, "start_method": "random", "short_tol": 1e-2, "min_weight": 0.005}
    assert fit(model, data, **paper).log_likelihood < truth - 100
    assert fit(model, data, **paper, moves=40).log_likelihood > truth - 0.1


def test_acceleration_saves_passes():
    data = tm.simulate.patients(300)
    model = tm.Mixture(
        tm.Gaussian(3, means.Polynomial(1), random=tm.RandomEffects("1 + time", tied=True))
    )
    fast, plain = (
        fit(model, data, data.units["component"], accelerate=flag) for flag in (True, False)
    )
    assert fast.log_likelihood >= plain.log_likelihood - 1e-4
    assert len(fast.history) < 0.7 * len(plain.history)


def test_classification_em_ends_at_the_means_of_its_classes():
    data = tm.simulate.time_course(200, sd=1.5, missing=0)
    result = fit(tm.Mixture(tm.Gaussian(4)), data, classification=True)
    expected = pd.DataFrame(data.values.numpy()).groupby(result.labels.to_numpy()).mean()
    assert result.curves().T.to_numpy() == pytest.approx(expected.to_numpy())


def test_hitting_max_iter_is_said():
    with pytest.warns(tm.TorchmixWarning, match="max_iter=2"):
        result = fit(max_iter=2, starts="auto")
    assert (result.converged, result.stop_reason, len(result.history)) == (False, "max_iter", 2)


def test_small_components_are_dropped_and_reported():
    with pytest.warns(tm.TorchmixWarning, match="Dropped"):
        result = fit(init=TRUTH, min_weight=0.12)
    assert result.n_components + len(result.dropped) == 6
    assert result.weights.min() >= 0.12
    assert result.probabilities.shape[1] == result.model.n_components < 6


def test_a_rare_cluster_in_large_data_is_found_and_kept():
    values = np.random.default_rng(0).normal(size=(60_000, 6))
    values[:30_000] += 4
    values[:120, :3] -= 12
    result = fit(tm.Mixture(tm.Gaussian(3)), tm.Profiles.from_matrix(values), starts="auto")
    assert np.flatnonzero(result.labels == 2).tolist() == list(range(120))


def test_constant_duplicate_and_empty_genes_do_not_stop_a_fit():
    values = GENES.values.clone()
    values[:15], values[15:30], values[30:33] = 2.0, values[40], np.nan
    result = fit(data=matrix(values).standardize(), starts="auto")
    assert np.flatnonzero(result.labels == -1).tolist() == [*range(15), 30, 31, 32]
    assert result.probabilities.sum(axis=1).to_numpy() == pytest.approx(1)
    assert result.parameters().query("name == 'variance'")["estimate"].min() > 0.01


@pytest.mark.parametrize(
    "layer",
    [cov.Full(), cov.Diagonal(), cov.CommonCorrelation(), cov.Eigen("EVV"), cov.Eigen("VVE")],
)
@pytest.mark.parametrize("flaw", ["duplicates", "constant column", "few units"])
def test_singular_components_are_floored_or_dropped(layer, flaw):
    values = np.random.default_rng(0).normal(size=(6 if flaw == "few units" else 80, 8))
    if flaw == "constant column":
        values[:, 2] = 1
    else:
        values[: len(values) // 3] = 9
    with pytest.warns(tm.TorchmixWarning, match="singular"):
        result = fit(
            tm.Mixture(tm.Gaussian(2, covariance=layer)),
            tm.Profiles.from_matrix(values),
            values[:, 0] > (0 if flaw == "constant column" else 5),
        )
    assert result.converged or flaw != "constant column"
    assert np.isfinite(result.bic)
    assert np.isfinite(result.probabilities).all(axis=None)
    assert np.isfinite(result.parameters()["estimate"]).all()


def long(**columns):
    return tm.Profiles.from_long(pd.DataFrame(columns), unit="id", time="t", value="y")


VISITS = (
    tm.simulate.patients(40).to_frame().rename(columns={"unit": "id", "time": "t", "value": "y"})
)
LINE = means.Polynomial(1)


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (tm.Mixture(tm.Gaussian(3)), matrix(GENES.values[[0, 1, 0, 1]]), "only 2 distinct"),
        (tm.Mixture(tm.Gaussian(2, means.ThinPlate(15))), GENES, "only 14 distinct"),
        (tm.Mixture(tm.Gaussian(1)), matrix(np.full((3, 14), np.nan)), "no usable value"),
        (tm.Mixture(tm.Gaussian(1)), matrix(np.ones((3, 14))), "All values are equal"),
        (SPLINES, tm.Profiles.from_matrix(GENES.values, time=False), "needs a time"),
        (tm.Mixture(tm.Gaussian(1, means.Linear("dose"))), GENES, "no column 'dose'"),
        (
            tm.Mixture(tm.Gaussian(1, means.Linear("t + u"))),
            long(**VISITS, u=2 * VISITS["t"]),
            "collinear: 'u' is a combination of 't'",
        ),
        (tm.Mixture(tm.Gaussian(1, LINE, shared="t")), long(**VISITS), "collinear"),
        (
            tm.Mixture(tm.Gaussian(2, LINE), membership="u"),
            long(**VISITS, u=VISITS["t"]),
            "'u' varies within unit '0'",
        ),
        (
            tm.Mixture(tm.Gaussian(1, LINE, cov.CAR1())),
            long(id=[7, 7, 7, 8], t=[0, 1, 1, 2], y=[1, 2, 3, 5]),
            "'7' has two values at t 1.*replicate=",
        ),
        (
            tm.Mixture(tm.Gaussian(1, LINE, cov.Exchangeable(), tm.RandomEffects("1"))),
            long(**VISITS),
            "Exchangeable.*not identifiable",
        ),
        (
            tm.Mixture(tm.Gaussian(1, LINE, cov.Full(), tm.RandomEffects("1"))),
            GENES,
            "not identifiable",
        ),
        (
            tm.Mixture(tm.Gaussian(1, LINE, random=tm.RandomEffects("1"))),
            long(**VISITS.drop_duplicates("id")),
            "not identifiable",
        ),
        (tm.Mixture(tm.Gaussian(1, LINE, cov.Full())), long(**VISITS), "do not share their times"),
        (tm.Mixture(tm.Gaussian(1)), long(**VISITS), "do not share their times"),
        (
            tm.Mixture(tm.Gaussian(1, LINE, random=tm.RandomEffects("1", level="replicate"))),
            GENES,
            "need replicates",
        ),
    ],
)
def test_bad_input_names_the_cause(model, data, message):
    with pytest.raises(tm.TorchmixError, match=message):
        fit(model, data)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fit(init=TRUTH % 4), "4 classes"),
        (lambda: fit(init=TRUTH[5:]), "no label for unit 'gene001'"),
        (lambda: fit(init=-np.ones((240, 6))), "not negative"),
        (lambda: tm.EMTrainer(tol=-1), "tol"),
        (lambda: tm.EMTrainer(dtype=torch.float16), "dtype"),
        (lambda: tm.EMTrainer(device="cuda:99"), "not available"),
        (lambda: tm.Gaussian(10**6), "limit"),
        (lambda: tm.Gaussian(2, mean=means.Free), "must be a layer"),
    ],
)
def test_bad_arguments_name_the_cause(make, message):
    with pytest.raises(tm.TorchmixError, match=message):
        make()


def test_rows_with_a_missing_covariate_are_counted():
    dose = pd.Series(np.random.default_rng(0).normal(size=len(VISITS))).mask(VISITS.index < 3)
    arm = (VISITS["id"] % 2).mask(VISITS["id"] == 39)
    result = fit(
        tm.Mixture(tm.Gaussian(2, means.Linear("t + dose")), membership="arm"),
        long(**VISITS, dose=dose, arm=arm),
        starts=2,
    )
    assert "Left out 1 unit with missing 'arm'." in result.warnings
    assert "Left out 3 rows with a value but missing 'dose'." in result.warnings
    assert result.labels[39] == -1


def test_a_gaussian_model_warns_of_raw_counts():
    with pytest.warns(tm.TorchmixWarning, match="raw counts"):
        fit(tm.Mixture(tm.Gaussian(2)), tm.simulate.counts(100, abundance=50))


def test_the_whole_genome_in_float32(shared):
    data = tm.read(shared.data("spellman_genome.csv"))
    model = tm.Mixture(tm.Gaussian(8, means.ThinPlate()))
    start = fit(model, data, max_iter=3).labels
    expected = fit(model, data, start).labels
    assert (len(expected), (expected == -1).sum()) == (6178, 103)
    for offset in (0, 1000):
        single = tm.Profiles.from_matrix(
            (data.values + offset).float(), time=data.times, ids=data.ids
        )
        assert (fit(model, single, start, dtype=torch.float32).labels == expected).mean() >= 0.995
