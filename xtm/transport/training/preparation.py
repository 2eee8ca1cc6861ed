"""What every search for a map's hyperparameters starts from."""

from dataclasses import replace

import numpy as np

from xtm.geometry.ordering import Ordering
from xtm.geometry.space import extent
from xtm.transport.numerics.graph import Graph
from xtm.transport.training.estimator import Estimator, Options
from xtm.transport.training.optimize import Minimizer
from xtm.transport.training.search_space import search_space


def prepared(
    points: np.ndarray,
    ordering: Ordering,
    anomalies: np.ndarray,
    centered: bool,
    options: Options,
    search: Minimizer,
) -> tuple[Graph, Estimator]:
    distance = ordering.distance(points)
    graph = Graph.of(points, ordering, distance[0], options.device)
    square = (
        float(np.einsum("ij,ij", anomalies, anomalies)) / (len(anomalies) - centered) / len(graph)
    )
    space = search_space(
        options.method, square, len(anomalies), float(np.median(distance)), extent(points)
    )
    if options.method == "adaptive":
        options = replace(options, fixed={"variance": square, **options.fixed})
    return graph, Estimator(options, space, search)
