"""How estimators take a Dask frame: its partitions are read, and stay, on the workers."""

from __future__ import annotations

import copy
from abc import abstractmethod
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from gdsurv._typing import Table
from gdsurv.cluster._learning import specimen
from gdsurv.cluster._partitions import SUBJECT, Partitions, Piece, open_partitions
from gdsurv.cluster._spread import Spread
from gdsurv.data._columns import Columns, is_dask
from gdsurv.data._covariates import Encoder
from gdsurv.data._outcomes import Outcomes
from gdsurv.data._parts import Parts
from gdsurv.data._records import Records
from gdsurv.estimators._base import OneLikelihood
from gdsurv.estimators._fitted import threaded
from gdsurv.estimators._rows import RowEstimator, learn_covariates, learn_encoder
from gdsurv.inference._fit import Fit


class OnCluster(OneLikelihood):
    """Likelihoods and profiles of a Dask frame. Other methods refuse one when they read it."""

    n_threads: int | None

    @abstractmethod
    def _open(self, X: Table, y: Any, entry: Any, sample_weight: Any) -> Partitions:
        """Return partitions that the fitted model can read one by one."""

    @abstractmethod
    def _refit_partitions(self, partitions: Partitions) -> Fit:
        """As `_refit`."""

    @threaded
    def _log_likelihood_of(self, X: Table, y: Any, entry: Any, sample_weight: Any) -> float:
        if not is_dask(X, y):
            return super()._log_likelihood_of(X, y, entry, sample_weight)
        model, partitions = self._for_workers(), self._open(X, y, entry, sample_weight)
        return sum(partitions.summarise(lambda p: model._log_likelihood(p.X, model._outcomes(p))))

    def _fit_with(
        self, names: list[str], X: Table, y: Any, entry: Any, sample_weight: Any
    ) -> tuple[Fit, list[str]]:
        if not is_dask(X, y):
            return super()._fit_with(names, X, y, entry, sample_weight)
        check_is_fitted(self)
        fit = self._as_fitted()._refit_partitions(self._open(X, y, entry, sample_weight))
        return self._with_own_errors(fit), list(map(self._entry_name, names))

    def _outcomes(self, piece: Piece) -> Outcomes:
        return self._read_outcomes(piece.y, piece.entry, piece.sample_weight)

    def _for_workers(self) -> Self:
        """Return a copy that holds no data, and takes one of a worker's threads."""
        model = copy.copy(self)
        model._drop_data(np.empty(0))
        model.n_threads = Spread.threads(self.n_threads)
        return model


class RowsOnCluster(OnCluster, RowEstimator):
    """For estimators whose every column is a covariate."""

    alpha: Any

    @abstractmethod
    def _refit_records(self, records: Parts[Records]) -> Fit:
        """As `_refit`."""

    def _learn_records(
        self, X: Table, y: Any, entry: Any, sample_weight: Any, subject: Any = None
    ) -> tuple[Columns, Encoder, Parts[Records]]:
        """Return X's columns, an encoder for all of them, and the data, wherever they are."""
        if not is_dask(X, y):
            outcomes = self._read_outcomes(y, entry, sample_weight)
            table, encoder, covariates = learn_covariates(X, len(outcomes), self.alpha)
            return table, encoder, Records(outcomes, covariates, subject).split()
        beside = {"entry": entry, "sample_weight": sample_weight, "subject": subject}
        partitions, model = open_partitions(X, y, beside), self._for_workers()
        encoder = learn_encoder(specimen(partitions, partitions.header.names), self.alpha)
        if subject is not None:
            partitions = partitions.by_subject(SUBJECT)
        records = partitions.read(
            lambda p: Records(model._outcomes(p), encoder.encode(Columns(p.X)), p.subject)
        )
        return partitions.header, encoder, records

    def _open(self, X: Table, y: Any, entry: Any, sample_weight: Any) -> Partitions:
        return open_partitions(X, y, {"entry": entry, "sample_weight": sample_weight})

    def _refit(self, X: Table, outcomes: Outcomes) -> Fit:
        return self._refit_records(self._records(X, outcomes).split())

    def _refit_partitions(self, partitions: Partitions) -> Fit:
        model = self._for_workers()
        return self._refit_records(
            partitions.read(lambda p: model._records(p.X, model._outcomes(p)))
        )

    def _records(self, X: Table, outcomes: Outcomes) -> Records:
        return Records(outcomes, self._covariates(X, len(outcomes)))
