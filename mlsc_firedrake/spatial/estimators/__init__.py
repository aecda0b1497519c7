"""ESTIMATE: the error of a goal or a field, with an indicator for each cell. docs/method.md derives them."""

from typing import Any

from .classical import EnrichedEstimator, HierarchicalEstimator
from .decay import DecayEstimator

ESTIMATORS: dict[str, Any] = {
    "decay": DecayEstimator,
    "enriched": EnrichedEstimator,
    "hierarchical": HierarchicalEstimator,
}
