"""How the rows of an estimate turned out, counted as they pass."""

from collections import Counter
from itertools import compress

import numpy as np

from mlse.core.channels import UNSEEN_NADIR_STD_HZ
from mlse.core.results import Estimate, Row, Status, reason_codes


class StatusCounts:
    """Counts of an estimate's rows by status, reason and rejected measurement."""

    def __init__(self) -> None:
        self.has_values = False
        self.statuses: Counter[str] = Counter()
        self.rejected: Counter[str] = Counter()
        self.reasons: Counter[str] = Counter()
        """The number of rows that have each code, whatever its subjects."""
        self.undetermined: dict[str, None] = {}
        """The channels that were empty in an unobservable row. Only ``add`` finds them."""
        self.unseen_nadirs = 0
        """The disturbances whose nadir was still to come. Only ``add`` finds them."""

    def add(self, estimate: Estimate) -> None:
        status, empty = estimate.status, estimate.values.isna()
        self.has_values |= not empty.to_numpy().all()
        self.statuses.update(status)
        self.rejected.update(name for row in estimate.rejected for name in row.split())
        self.reasons.update(code for row in estimate.reason if row for code in reason_codes(row))
        blind = empty.to_numpy()[status.to_numpy() == Status.UNOBSERVABLE.label].any(axis=0)
        self.undetermined |= dict.fromkeys(compress(empty.columns, blind))
        if (nadir := "system.all.nadir_hz") in empty:
            self.unseen_nadirs += int((estimate.std[nadir] >= UNSEEN_NADIR_STD_HZ).sum())

    def add_row(self, row: Row) -> None:
        """Count one row without pandas, which a live stream cannot afford on every frame."""
        self.has_values = self.has_values or not np.isnan(row.numbers).all()
        self.statuses[row.status.label] += 1
        self.rejected.update(row.rejected.split())
        if row.reason:
            self.reasons.update(reason_codes(row.reason))
