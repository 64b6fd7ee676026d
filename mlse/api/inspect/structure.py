"""A grid's electrical structure, as a table and in a few lines."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mlse.api.arguments import GridSource
from mlse.core.arguments import checked
from mlse.core.arrays import Floats
from mlse.core.errors import listing
from mlse.formats.cases import read_grid
from mlse.grid.feeders.feeder import require_balanced
from mlse.grid.network import Grid
from mlse.grid.structure import (
    HUB_CONNECTIONS,
    SIGNIFICANT,
    centrality,
    connectivity,
    significance,
)

MAX_INVERTED_BUSES = 3000
"""``mlse inspect`` inverts no larger Ybus, so that it takes about a second."""


@checked
def structure(grid: GridSource) -> pd.DataFrame:
    """Measure each bus's place in a grid's electrical structure (Hassanzadeh, 2014, chapter 5).

    ``grid`` is anything that ``read_grid`` takes. Returns a DataFrame indexed by bus id, with:

    - ``connectivity``: how many of its island's strongest connections, the pairs with the smallest
      |Zbus|, end at the bus. A hub has more than 20.
    - ``centrality``: one over the mean resistance distance to the island's other buses, with
      distances in per unit.
    - ``significance``: the bus's net real power over its island's losses, with no unit.

    A value that is not defined is NaN, such as the centrality of the reference bus. The time grows
    with the square of the number of buses.
    """
    network = read_grid(grid)
    require_balanced(network, "structure", "Use mlse inspect for its facts.")
    measures = (connectivity, centrality, significance)
    return pd.DataFrame(
        {measure.__name__: measure(network) for measure in measures},
        index=pd.Index(network.bus_ids, name="bus"),
    )


def structure_facts(grid: Grid) -> Iterator[tuple[str, str]]:
    """The range of centrality, the hubs and the significant buses, for ``mlse inspect``."""

    def above(values: Floats, bound: float, undefined: str) -> str:
        if np.isnan(values).all():
            return f"not defined: {undefined}"
        order = np.argsort(-np.abs(values), kind="stable")
        buses = order[np.abs(values[order]) > bound]
        named = listing((f"{grid.bus_ids[bus]} ({values[bus]:.3g})" for bus in buses), 6)
        return f"{len(buses)}: {named}" if len(buses) else "none"

    if len(grid.bus_ids) > MAX_INVERTED_BUSES:
        limit = f"{MAX_INVERTED_BUSES:,} buses"
        yield "centrality, hubs", f"left out above {limit}; mlse.structure gives them"
    else:
        if not np.isnan(central := centrality(grid)).all():
            low, high = np.nanargmin(central), np.nanargmax(central)
            ends = (f"{central[bus]:.4g} (bus {grid.bus_ids[bus]})" for bus in (low, high))
            middle = f"mean {np.nanmean(central):.4g}, median {np.nanmedian(central):.4g}"
            yield "centrality", f"{' to '.join(ends)}; {middle}"
        yield "hubs", above(connectivity(grid), HUB_CONNECTIONS, "Ybus has no inverse")
    undefined = "the case has no power flow, or no losses"
    yield "significant buses", above(significance(grid), SIGNIFICANT, undefined)
