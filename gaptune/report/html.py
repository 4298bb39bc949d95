"""A report as one HTML file that needs nothing else, with its plots also as files."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib.resources import files

from jinja2 import Environment
from matplotlib.figure import Figure

from gaptune.report.tables import Table


@dataclass(frozen=True)
class Picture:
    name: str
    png: bytes
    caption: str

    @property
    def uri(self) -> str:
        return "data:image/png;base64," + base64.b64encode(self.png).decode()


def picture(name: str, figure: Figure, caption: str = "") -> Picture:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return Picture(name, buffer.getvalue(), caption)


Item = str | Table | Picture


@dataclass
class Page:
    title: str
    verdict: str
    passed: bool | None = None
    sections: list[tuple[str, Sequence[Item]]] = field(default_factory=list)

    def add(self, heading: str, *items: Item) -> None:
        self.sections.append((heading, items))

    def files(self) -> dict[str, bytes]:
        """By name."""
        source = files("gaptune.report").joinpath("page.html").read_text("utf-8")
        html = Environment(autoescape=True, trim_blocks=True).from_string(source).render(page=self)
        plots = {
            f"{item.name}.png": item.png for _, items in self.sections for item in items if isinstance(item, Picture)
        }
        return {"report.html": html.encode("utf-8", "replace")} | plots
