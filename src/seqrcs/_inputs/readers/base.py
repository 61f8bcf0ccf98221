"""What the readers share."""

import sys
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, eq=False)
class Axis:
    """One axis of a labelled object. The axis of a stacked grid has a MultiIndex."""

    name: Hashable
    size: int
    labels: Any = None  # a pandas Index
    is_numbered: bool = False  # the labels are only the default ones, 0, 1, 2, ...
    is_anonymous: bool = False  # the name is only the default one
    coordinates: Mapping[Hashable, Any] = field(default_factory=dict)  # further labels, by name
    across: tuple[Hashable, ...] = ()  # the names of the object's other axes

    @property
    def has_own_labels(self) -> bool:
        """Whether someone gave the axis its labels."""
        return self.labels is not None and not self.is_numbered


def is_instance(value: Any, module: str, name: str) -> bool:
    """Test for an optional package's class without importing the package."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))
