"""The tables of a design file, format 1."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from gaptune.flows.layer_map import LayerMapTable
from gaptune.flows.schema import (
    LONGEST_MM,
    Coordinate,
    Count,
    Interval,
    Length,
    Margin,
    Number,
    Table,
    Word,
    known_name,
)
from gaptune.flows.target import Target
from gaptune.layout.board import MATERIALS, Substrate
from gaptune.layout.gds_reader import Artwork, Limits, listed, read_artwork
from gaptune.layout.geometry import Layout, Port, Via
from gaptune.layout.rules import Rules

FORMAT = 1
MOST_VERTICES = 5000
MOST_VIAS = 200


def _material(name: str) -> str:
    letters = {re.sub(r"\W", "", known).lower(): known for known in MATERIALS}
    return letters.get(re.sub(r"\W", "", name).lower()) or known_name(name, MATERIALS, "material")


class SubstrateTable(Table):
    material: Annotated[str, AfterValidator(_material)] | None = None
    permittivity: Annotated[Number, Field(ge=1, le=200)] | None = None
    loss_tangent: Annotated[Number, Field(ge=0, le=0.2)] | None = None
    height_mm: Annotated[Number, Field(ge=0.02, le=15)]
    conductor: Annotated[Literal["copper", "pec"], Word] = "copper"

    @model_validator(mode="after")
    def _named(self) -> Self:
        if self.material is None and self.permittivity is None:
            raise ValueError('give material, such as "TMM-10i", or permittivity')
        return self

    def resolved(self) -> Substrate:
        permittivity, loss = MATERIALS[self.material] if self.material else (1.0, 0.0)
        loss = loss if self.loss_tangent is None else self.loss_tangent
        return Substrate(self.permittivity or permittivity, self.height_mm, loss, self.conductor == "copper")


class HousingTable(Table):
    kind: Annotated[Literal["closed", "open"], Word] = "closed"
    clearance_mm: Margin | None = None
    x_mm: Interval | None = None
    y_mm: Interval | None = None
    lid_mm: Annotated[Length, Field(ge=0.05)] | None = None


class ViaTable(Table):
    at: tuple[Coordinate, Coordinate]
    diameter: Annotated[Length, Field(ge=0.01)]


class PortTable(Table):
    at: tuple[Coordinate, Coordinate]
    width: Annotated[Length, Field(ge=0.01)]


class PolygonsTable(Table):
    polygons: tuple[Annotated[tuple[tuple[Coordinate, Coordinate], ...], Field(min_length=3)], ...] = ()
    vias: Annotated[tuple[ViaTable, ...], Field(max_length=MOST_VIAS)] = ()
    ports: Annotated[tuple[PortTable, ...], Field(max_length=2)] = ()

    @model_validator(mode="after")
    def _small(self) -> Self:
        if (count := sum(map(len, self.polygons))) > MOST_VERTICES:
            raise ValueError(f"the polygons have {count} vertices, and the limit is {MOST_VERTICES}")
        return self

    def resolved(self) -> Layout:
        vias = tuple(Via(via.at, via.diameter) for via in self.vias)
        ports = tuple(Port(port.at, port.width) for port in self.ports)
        return Layout(self.polygons, vias, ports).mapped(lambda x, y: (x, y))


class GdsTable(LayerMapTable):
    file: Annotated[str, Field(min_length=1)]
    cell: str | None = None
    ports: Annotated[tuple[PortTable, ...], Field(max_length=2)] = ()

    def path(self, folder: Path) -> Path:
        return folder / self.file.replace("\\", "/")

    def resolved(self, folder: Path) -> Artwork:
        path, limits = self.path(folder), Limits(MOST_VERTICES, MOST_VIAS, LONGEST_MM)
        artwork = read_artwork(path, self.cell, self.layers, limits)
        if "via_layer" in self.model_fields_set and self.via_layer not in artwork.present:
            raise ValueError(
                f"{path} has nothing on via_layer = {self.via_layer}. Layers with shapes: {listed(artwork.present)}"
            )
        return artwork._replace(layout=artwork.layout + PolygonsTable(ports=self.ports).resolved())


class TuneTable(Table):
    vary: tuple[str, ...] | None = None
    pin: tuple[str, ...] = ()
    bounds_mm: dict[str, Interval] = Field(default_factory=dict)
    fixed_housing: bool = False
    max_evaluations: Annotated[Count, Field(ge=1, le=200)] = 15


class FabricationTable(LayerMapTable):
    grid_mm: Annotated[Number, Field(ge=0.0001, le=0.1)] = 0.001
    min_gap_mm: Margin = 0.15
    min_width_mm: Margin = 0.15
    min_ring_mm: Margin = 0.15

    @property
    def rules(self) -> Rules:
        return Rules(self.min_gap_mm, self.min_width_mm, self.min_ring_mm)


class ToleranceTable(Table):
    """Standard deviations of independent, normal errors."""

    etch_mm: Annotated[Number, Field(ge=0, le=0.1)] = 0.008
    local_etch_mm: Annotated[Number, Field(ge=0, le=0.1)] = 0.003
    permittivity_percent: Annotated[Number, Field(ge=0, le=5)] = 0.5
    height_percent: Annotated[Number, Field(ge=0, le=5)] = 0.7
    via_mm: Annotated[Number, Field(ge=0, le=0.2)] = 0.015
    samples: Annotated[Count, Field(ge=10, le=100_000)] = 1000
    checks: Annotated[Count, Field(ge=1, le=100)] = 3
    seed: Annotated[Count, Field(ge=0)] = 1


class DesignTables(Table):
    format: Count
    substrate: SubstrateTable | None = None
    housing: HousingTable = Field(default_factory=HousingTable)
    layout: dict[str, Any] = Field(default_factory=dict)  # its keys depend on its kind
    target: Target = Field(default_factory=Target)
    tune: TuneTable = Field(default_factory=TuneTable)
    fabrication: FabricationTable = Field(default_factory=FabricationTable)
    tolerance: ToleranceTable = Field(default_factory=ToleranceTable)

    @field_validator("format")
    @classmethod
    def _readable(cls, number: int) -> int:
        if number != FORMAT:
            raise ValueError(f"this gaptune reads format {FORMAT}" + "; upgrade it" * (number > FORMAT))
        return number
