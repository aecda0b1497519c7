"""ESTIMATE: the error of a goal or a field, with an indicator for each cell. docs/method.md derives them."""

from .classical import EnrichedEstimator, HierarchicalEstimator
from .decay import DecayEstimator
from .estimator import Estimator

ESTIMATORS: dict[str, type[Estimator]] = {
    "decay": DecayEstimator,
    "enriched": EnrichedEstimator,
    "hierarchical": HierarchicalEstimator,
}
