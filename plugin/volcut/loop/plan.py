"""What one run is to do."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from volcut.loop.formulation import Form
from volcut.loop.method import Method


class Budget(NamedTuple):
    rounds: float = math.inf
    seconds: float = math.inf


@dataclass(frozen=True)
class Plan:
    method: type[Method]
    form: Form
    reason: str
    settings: Mapping[str, Any] = field(default_factory=dict)
    """The keywords of the method's constructor."""
    budget: Budget = field(default_factory=Budget)
    """After which the next plan takes over."""
    is_size_a_guess: bool = False
    """Whether the next plan takes over if this method turns out to refuse the model as too large."""

    def without_shortcuts(self) -> "Plan":
        settings = {name: value for name, value in self.settings.items() if name not in self.method.shortcuts}
        return replace(self, reason="its shortcuts ended without a proof", settings=settings)
