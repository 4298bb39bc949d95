"""A design: the contents of one design file, checked, and the board that it describes."""

import copy
import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from gaptune.errors import InputError
from gaptune.files import read_text
from gaptune.flows.schema import Count, Length, Margin, explain, known_name, respelled
from gaptune.flows.tables import DesignTables, GdsTable, PolygonsTable
from gaptune.flows.target import Target
from gaptune.layout.board import Board, Housing, Substrate
from gaptune.layout.catalogue import DEFAULT_KIND, GENERATORS, only
from gaptune.layout.gds_reader import Artwork
from gaptune.layout.generator import Filter, Generator
from gaptune.layout.geometry import Bounds, Layout
from gaptune.layout.launch import launched

LARGEST_FILE_BYTES = 1_000_000
_CLEARANCE_HEIGHTS, _LID_HEIGHTS = 6.3, 7.9  # the default housing: 12 and 15 mm on the paper's substrate
_FIXED_KINDS = ("polygons", "gds")
_LENGTHS = {False: TypeAdapter(Length), True: TypeAdapter(Margin)}


@dataclass(frozen=True, eq=False)
class Design:
    """Get one from `load_design`."""

    path: Path
    text: str
    changes: tuple[tuple[str, Any], ...] = ()  # applied on top of the text, as --set does
    generators: tuple[Generator, ...] = ()  # the user's own

    def changed(self, values: Mapping[str, Any]) -> "Design":
        """A copy with other values, such as {"S14": 1.2, "housing.lid_mm": 10}."""
        return replace(self, changes=tuple((dict(self.changes) | dict(values)).items()))

    @contextmanager
    def blamed(self, table: str = "") -> Iterator[None]:
        """Turn a fault into one message that names this file."""
        try:
            yield
        except ValidationError as error:
            raise InputError(f"{self.path}: {explain(error, table)}") from None
        except (InputError, ValueError) as error:
            message = str(error).removeprefix(f"{self.path}: ").rstrip(".")
            raise InputError(f"{self.path}: {message}.") from None

    @cached_property
    def tables(self) -> DesignTables:
        with self.blamed():
            content = copy.deepcopy(_parse(self.text))
            for key, value in self.changes:
                assign(content, key, value)
            return DesignTables.model_validate(content)

    @property
    def target(self) -> Target:
        return self.tables.target

    @cached_property
    def substrate(self) -> Substrate:
        if self.tables.substrate is None:
            raise InputError(f'{self.path}: [substrate] is missing. Give material = "TMM-10i" and height_mm, say.')
        return self.tables.substrate.resolved()

    @cached_property
    def kind(self) -> str:
        named = [value for key, value in self.tables.layout.items() if key.lower() == "kind"]
        own = [generator.name for generator in self.generators]
        if not named:
            return own[0] if own else DEFAULT_KIND
        try:
            return known_name(str(named[-1]), (*own, *GENERATORS, *_FIXED_KINDS), "layout.kind")
        except ValueError as error:
            raise InputError(f"{self.path}: {error}. A generator of your own needs --generator.") from None

    def _layout_keys(self, *without: str) -> dict[str, Any]:
        return {key: value for key, value in self.tables.layout.items() if key.lower() not in ("kind", *without)}

    @cached_property
    def generator(self) -> Generator | None:
        """None for a layout that is given outright."""
        makers = GENERATORS | {generator.name: only(generator) for generator in self.generators}
        if self.kind not in makers:
            return None
        orders = [value for key, value in self.tables.layout.items() if key.lower() == "order"]
        with self.blamed("layout.order"):
            order = TypeAdapter(Count).validate_python(orders[-1]) if orders else self.target.order
            if self.target.order not in (None, order):
                raise InputError(f"layout.order = {order} disagrees with target.order = {self.target.order}.")
            return makers[self.kind](order)

    def shape(self, job: str) -> Generator:
        """The generator, for a job that cannot do without one."""
        if self.generator is None:
            raise InputError(
                f'{self.path}: {job} needs named resonators and dimensions, and kind = "{self.kind}" has none. '
                "Use a generator, or run modes or simulate."
            )
        return self.generator

    @cached_property
    def given(self) -> dict[str, float]:
        """The dimensions that the file states."""
        if self.generator is None:
            return {}
        with self.blamed():
            given = respelled(self._layout_keys("order"), self.generator.defaults, "key in [layout]")
        for dimension in self.generator.dimensions:
            if dimension.name in given:
                with self.blamed(f"layout.{dimension.name}"):
                    given[dimension.name] = _LENGTHS[dimension.optional].validate_python(given[dimension.name])
        return given

    @property
    def dimensions(self) -> dict[str, float]:
        return (self.generator.defaults if self.generator else {}) | self.given

    @cached_property
    def filter(self) -> Filter:
        with self.blamed():
            return self.shape("this").draw(self.dimensions)

    @cached_property
    def _gds(self) -> GdsTable | None:
        with self.blamed("layout"):
            return GdsTable.model_validate(self._layout_keys()) if self.kind == "gds" else None

    @property
    def sources(self) -> tuple[Path, ...]:
        """The user's files that this design is read from."""
        return (self.path, self._gds.path(self.path.parent)) if self._gds else (self.path,)

    @cached_property
    def _artwork(self) -> Artwork | None:
        with self.blamed("layout"):
            return self._gds.resolved(self.path.parent) if self._gds else None

    @cached_property
    def _core(self) -> Layout:
        """The copper that the housing keeps clear of."""
        if self.generator:
            return self.filter.core
        with self.blamed("layout"):
            drawn = self._artwork
            layout = drawn.layout if drawn else PolygonsTable.model_validate(self._layout_keys()).resolved()
            layout.check()
        return layout

    @cached_property
    def housing(self) -> Housing:
        table, height = self.tables.housing, self.substrate.height_mm
        x, y = table.x_mm, table.y_mm
        if x is None or y is None:
            if not self._core.polygons:
                raise InputError(f"{self.path}: a layout with no copper needs housing.x_mm and housing.y_mm.")
            clearance = round(_CLEARANCE_HEIGHTS * height, 1) if table.clearance_mm is None else table.clearance_mm
            with self.blamed():
                outline = self._artwork.walls() if self._artwork and table.clearance_mm is None else None
            around = outline or self._core.bounds.grown(clearance)
            x, y = x or around.along(0), y or around.along(1)
        lid = None if table.kind == "open" else table.lid_mm or round(_LID_HEIGHTS * height, 1)
        return Housing(Bounds(x[0], y[0], x[1], y[1]), lid)

    @cached_property
    def feeds(self) -> tuple[Layout, ...]:
        with self.blamed():
            return tuple(launched(feed, self.housing.walls, self.substrate) for feed in self.filter.feeds)

    @cached_property
    def board(self) -> Board:
        """What is simulated, and what is exported."""
        with self.blamed():
            board = Board(self._core, self.substrate, self.housing)
            board.check()
            if self.generator:
                board = board.holding(sum(self.feeds, self._core))
                board.check()
                if len(board.layout.pieces) < len(self.filter.resonators):
                    raise InputError("with these dimensions two resonators, or a feed and a resonator, touch.")
        return board


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("this is not valid TOML: its lists are nested too deeply.") from None
    except tomllib.TOMLDecodeError as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1].strip()[:80] if found else ""
        hints = {
            r"= *-?\d+,\d": "Write numbers with a decimal point",
            r"[\u2018-\u201f]": 'Use straight quotes, "like this"',
            r"[\u2212\u2013\u00a0]": "It has a typographic minus sign or space; retype it",
            r"= *-?[\d.]+ *[a-zA-Z]": "Leave the unit out; it is in the key's name, or is mm",
            r"= *-?\.\d": "Write a zero before the decimal point",
            r"= *[a-zA-Z]": "Words need quotes",
        }
        hint = next((f" {advice}." for pattern, advice in hints.items() if re.search(pattern, line)), "")
        raise InputError(f"this is not valid TOML: {error}{f': {line!r}' if line else ''}.{hint}") from None


def assign(content: Any, key: str, value: Any) -> None:
    """Set a dotted key in nested tables, keeping the file's own spelling. A bare key is a layout dimension."""
    parts = key.split(".")
    if len(parts) == 1:
        parts.insert(0, "layout")
    for depth, part in enumerate(parts, 1):
        if not hasattr(content, "keys"):
            raise InputError(f"{key} cannot be set, because {parts[depth - 2]} is not a table.")
        name = next((known for known in content if known.lower() == part.lower()), part)
        if depth == len(parts):
            content[name] = value
        else:
            content = content.setdefault(name, {})


def parse_settings(settings: Iterable[str]) -> dict[str, Any]:
    """From `KEY=VALUE` texts. A value is TOML, or else a bare word."""
    values = {}
    for setting in settings:
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not (key and equals and text):
            raise InputError(f"--set {setting}: write KEY=VALUE, such as S14=1.2 or housing.lid_mm=10.")
        try:
            values[key] = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            values[key] = text
    return values


def load_design(
    path: str | os.PathLike[str], settings: Iterable[str] = (), generators: Sequence[Generator] = ()
) -> Design:
    """Read a design file. It never runs code: `generators` are the only way to add a shape."""
    path = Path(path)
    design = Design(path, read_text(path, LARGEST_FILE_BYTES), (), tuple(generators)).changed(parse_settings(settings))
    if design.tables.layout:
        _ = design.given
    return design
