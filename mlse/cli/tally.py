"""What a command says of the estimates that it wrote, counted as they pass."""

import shlex
from collections import Counter
from itertools import compress

from mlse.cli.streams import say
from mlse.core.channels import element_ids
from mlse.core.errors import listing
from mlse.core.results import Estimate, Status


class Tally:
    def __init__(self) -> None:
        self.has_values = False
        self._statuses: Counter[str] = Counter()
        self._rejected: Counter[str] = Counter()
        self._undetermined: dict[str, None] = {}

    def add(self, estimate: Estimate) -> None:
        status, empty = estimate.status, estimate.values.isna()
        self.has_values |= not empty.to_numpy().all()
        self._statuses.update(status)
        self._rejected.update(name for row in estimate.rejected for name in row.split())
        blind = empty.to_numpy()[status.to_numpy() == Status.UNOBSERVABLE.label].any(axis=0)
        self._undetermined |= dict.fromkeys(compress(empty.columns, blind))

    def say_statuses(self) -> None:
        counts, rows = self._statuses, self._statuses.total()
        found = ", ".join(f"{counts[s.label]} {s.label}" for s in Status if counts[s.label])
        say(f"{rows} row{'s' * (rows != 1)}: {found}")
        if rejected := self._rejected.most_common():
            say("Rejected: " + listing(f"{name} ({count})" for name, count in rejected))

    def say_unobservable(self, arguments: list[str]) -> None:
        """``arguments`` are those with which ``mlse observability`` would explain it."""
        voltages = (name for name in self._undetermined if name.endswith((".vm_pu", ".va_deg")))
        if buses := element_ids(voltages, "bus"):
            say(f"Unobservable buses: {listing(buses, 12)}")
        # A scan that determines nothing at all is failed.
        if self._undetermined or not self.has_values:
            command = shlex.join(["mlse", "observability", *arguments])
            say(f"To see which meters are lacking, run: {command}")
            say(
                "To estimate every bus from the meters that you have, use the method completion, "
                "or train learned-prior."
            )
