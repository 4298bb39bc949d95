"""The `gaptune` command. Commands import their flows when called, so that start-up stays short."""

import sys

import typer

from gaptune.cli.circuit import extract, synth, zeros
from gaptune.cli.export import export
from gaptune.cli.output import note
from gaptune.cli.setup import setup
from gaptune.errors import GaptuneError

app = typer.Typer(
    help="Tuned, EM-verified microstrip filter layouts.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


@app.callback()
def _root() -> None:
    pass


app.command()(setup)
app.command()(export)
app.command()(zeros)
app.command()(synth)
app.command()(extract)


def main() -> None:
    """Run a command, and turn each foreseen failure into one message and its exit code."""
    try:
        app()
    except GaptuneError as error:
        note(f"gaptune: {error}")
        sys.exit(error.exit_code)
