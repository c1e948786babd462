"""The dashboards in a console's file."""

from typing import Annotated, Self

from pydantic import Field, FiniteFloat, model_validator

from stationioc.layout.names import PvName
from stationioc.yamlfile.model import Duration, Model, OneOrMore

MAX_PVS, MAX_CURVES = 300, 12  # on a dashboard, and on a chart

KINDS = ("values", "states", "setpoints", "trend")

Pvs = Annotated[tuple[PvName, ...], OneOrMore]


class Axis(Model):
    log: bool = False
    """Whether it is logarithmic."""
    min: FiniteFloat | None = None
    """Its lower end; by default it follows the data."""
    max: FiniteFloat | None = None
    """Its upper end; by default it follows the data."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise ValueError(f"min ({self.min:g}) must be below max ({self.max:g})")
        if self.log and any(end is not None and end <= 0 for end in (self.min, self.max)):
            raise ValueError("the ends of a logarithmic axis must be above zero")
        return self


class Panel(Model):
    title: str = ""
    """A heading above the panel."""
    values: Pvs = ()
    """PVs to show as large numbers."""
    states: Pvs = ()
    """PVs to show as lamps, each with the name of its state."""
    setpoints: Pvs = ()
    """PVs to show with a field for a new value."""
    trend: Annotated[Pvs, Field(max_length=MAX_CURVES)] = ()
    """PVs to draw on one chart."""
    span: Annotated[Duration, Field(ge=1, le=1e9)] = 3600
    """For a trend: how far back it goes."""
    axes: dict[str, Axis] = Field(default_factory=dict)
    """For a trend: its axes, by their units."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(given := [kind for kind in KINDS if getattr(self, kind)]) != 1:
            has = f"; this has {' and '.join(given)}, so make a panel of each" if given else ""
            raise ValueError(f"a panel lists its PVs under one of {', '.join(KINDS)}{has}")
        if not self.trend and (odd := self.model_fields_set & {"span", "axes"}):
            raise ValueError(f"{min(odd)} is only for a trend")
        return self

    @property
    def pvs(self) -> tuple[str, ...]:
        return self.values + self.states + self.setpoints + self.trend


class Dashboard(Model):
    title: str = ""
    """By default its name."""
    panels: Annotated[tuple[Panel, ...], Field(min_length=1)]
    """From the top of the page down."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (count := sum(len(panel.pvs) for panel in self.panels)) > MAX_PVS:
            raise ValueError(f"it has {count} PVs, and a dashboard may have {MAX_PVS}")
        return self
