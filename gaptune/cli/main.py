"""The `gaptune` command: one message and an exit code for each foreseen failure, and repeats from the cache."""

import io
import os
import signal
import sys
import warnings
from contextlib import redirect_stdout
from typing import TextIO

from gaptune.cli import common
from gaptune.cli.output import note
from gaptune.cli.replay import Replay
from gaptune.errors import GaptuneError, GaptuneWarning


class _Copying(io.TextIOBase):
    """A stream that also keeps what it is given."""

    def __init__(self, stream: TextIO) -> None:
        self.stream, self.kept = stream, io.StringIO()

    def write(self, text: str) -> int:
        self.kept.write(text)
        return self.stream.write(text.encode(self.encoding, "replace").decode(self.encoding))

    def flush(self) -> None:
        self.stream.flush()

    def close(self) -> None:
        """The stream is not ours, and may be gone by now."""

    def isatty(self) -> bool:
        return self.stream.isatty()

    @property
    def encoding(self) -> str:  # type: ignore[override]
        return self.stream.encoding or "utf-8"


def _run(cautions: list[str]) -> None:
    replay = Replay(sys.argv[1:])
    with redirect_stdout(_Copying(sys.stdout)) as printed:
        if replay.play():
            sys.exit(0)
        from gaptune.cli.app import app

        try:
            app(prog_name="gaptune")
        except SystemExit as ending:
            if not ending.code:
                replay.store(printed.kept.getvalue(), cautions)
            raise


def main() -> None:
    # The matrices are small: more threads only take cores from the solver.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    common.INPUTS.clear()
    common.FOLDERS.clear()
    cautions: list[str] = []
    show_others = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: object) -> None:
        if not issubclass(category, GaptuneWarning):
            show_others(message, category, *place)  # type: ignore[arg-type]
        elif str(message) not in cautions:
            cautions.append(str(message))
            note(f"gaptune: warning: {message}")

    before = signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", GaptuneWarning)
            warnings.showwarning = show  # type: ignore[assignment]
            _run(cautions)
    except GaptuneError as error:
        note(f"gaptune: {error}")
        sys.exit(error.exit_code)
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        signal.signal(signal.SIGTERM, before)
