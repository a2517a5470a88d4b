"""Round numbers and axes for the plots."""

import math
from typing import Any, NamedTuple


class Axis(NamedTuple):
    """Values from ``low`` to ``high`` are drawn from ``start`` to ``end``."""

    low: float
    high: float
    start: float
    end: float

    def place(self, values: Any) -> Any:
        return self.start + (values - self.low) * (self.end - self.start) / (self.high - self.low)

    def ticks(self, spacing: float) -> list[float]:
        """Round values, drawn at least ``spacing`` apart."""
        step = round_above((self.high - self.low) * spacing / abs(self.end - self.start))
        first, last = math.ceil(self.low / step - 1e-9), math.floor(self.high / step + 1e-9)
        return [round(count * step, 12) for count in range(first, last + 1)]


def round_above(value: float) -> float:
    """The next of 1, 2, 5, 10, 20 and so on."""
    power = 10.0 ** math.floor(math.log10(value))
    return next(factor * power for factor in (1, 2, 5, 10) if factor * power >= value * (1 - 1e-9))
