"""Results as the text of files."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import tomlkit
from tomlkit.exceptions import TOMLKitError

from gaptune.errors import InputError
from gaptune.flows.changes import apply_changes
from gaptune.flows.design import Design
from gaptune.flows.outcome import Step, Tuning
from gaptune.flows.response import Response
from gaptune.flows.toml_text import comments, parse

_MARK = "# gaptune:"


def touchstone_text(response: Response, comment: str) -> str:
    """Version 1. It is one fixed form, so it does without scikit-rf, whose import outlasts a cached run."""
    s = response.s.transpose(0, 2, 1).reshape(-1, 4)
    text = io.StringIO()
    header = "! " + " ".join(comment.split()).encode("ascii", "replace").decode() + "\n# MHz S RI R 50"
    np.savetxt(text, np.column_stack([response.frequency_mhz, s.view(float)]), "%.10g", header=header, comments="")
    return text.getvalue()


def csv_text(columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""

    def cell(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return " ".join(f"{item:.7g}" for item in value)
        if isinstance(value, float):
            return f"{value:.9g}"
        return "'" + value if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(cell, columns))
    writer.writerows([cell(row.get(column)) for column in columns] for row in rows)
    return text.getvalue()


def history_text(steps: Sequence[Step]) -> str:
    rows = [
        {"step": n, "stage": step.stage, "accepted": step.accepted}
        | step.dimensions_mm
        | step.couplings
        | {"return_loss_db": step.return_loss_db, "zeros_mhz": step.zeros_mhz}
        for n, step in enumerate(steps, 1)
    ]
    return csv_text(list({column: None for row in rows for column in row}), rows)


def design_text(design: Design) -> str:
    """The user's own file with its comments, the changes made, and every dimension stated."""
    original = re.sub(rf"(?m)^{_MARK}.*\n?", "", design.text)
    unstated = {name: value for name, value in design.dimensions.items() if name not in design.given and value}
    stated = design.changed({"kind": design.kind} | unstated)
    changes = sorted(stated.changes, key=lambda change: change[0] != "kind")
    # tomlkit cannot edit every mix of dotted keys and inline tables in place, so its result is read back.
    text = plain = tomlkit.dumps(stated.content)
    with suppress(TOMLKitError, InputError, ValueError, LookupError):
        document = tomlkit.parse(original)
        apply_changes(document, tuple(changes))
        if parse(edited := document.as_string()) == parse(plain):
            text = edited
    orphans = Counter(comments(original)) - Counter(comments(text))  # their keys are gone or rewritten
    return "\n".join([text.rstrip("\n"), *[""] * bool(orphans), *orphans.elements(), ""])


def tuned_text(tuning: Tuning, accuracy: str) -> str:
    missed = "; ".join(f"{check.name} is {check.found}, not {check.wanted}" for check in tuning.checks if not check.met)
    verdict = (
        f"met every target at {accuracy} accuracy."
        if tuning.met
        else f"NOT MET. This is the best design found: {missed}."
    )
    if tuning.expected:
        verdict += " It is corrected for a measured board, so its own simulation lies off the target."
    return f"{_MARK} {verdict}\n{design_text(tuning.design)}"
