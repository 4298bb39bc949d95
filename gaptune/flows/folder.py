"""A folder of results. gaptune replaces only what it wrote itself, and keeps anything else under a new name."""

import hashlib
import itertools
import json
import warnings
from contextlib import suppress
from pathlib import Path

from gaptune.errors import GaptuneWarning, InputError
from gaptune.files import write_file

MANIFEST = ".gaptune.json"
FORMAT = 1


class RunFolder:
    def __init__(self, path: Path, inputs: tuple[Path, ...] = ()) -> None:
        """Files among `inputs` count as the user's, even if an earlier run wrote them."""
        self.path, self.inputs = path, {source.resolve() for source in inputs}
        self.written: list[Path] = []
        self.discarded: list[str] = []
        self.moved_aside = False
        self._digests: dict[str, list[str]] = {}
        with suppress(OSError, ValueError, LookupError, TypeError):
            self._digests = dict(json.loads((path / MANIFEST).read_bytes())["files"])
        self._save()  # an unwritable folder fails now, not after the work

    def _save(self) -> None:
        write_file(self.path / MANIFEST, json.dumps({"format": FORMAT, "files": self._digests}, sort_keys=True))

    def write(self, name: str, content: str | bytes) -> Path:
        data, path = content.encode() if isinstance(content, str) else content, self.path / name
        digest, old = hashlib.sha256(data).hexdigest(), self._release(name, data)
        # The manifest goes first and lists both versions, so a kill in between leaves a file that is known.
        self._digests[name] = [digest, *old]
        self._save()
        write_file(path, data)
        self._digests[name] = [digest]
        self._save()
        if path not in self.written:
            self.written.append(path)
        return path

    def discard(self, name: str) -> None:
        """Take away an earlier run's file that would now mislead."""
        self.discarded.append(name)
        if name in self._digests and self._release(name, None):
            (self.path / name).unlink(missing_ok=True)

    def _release(self, name: str, new: bytes | None) -> list[str]:
        """Move a user's file out of the way. Gives the digest of a file of ours that is still there."""
        path = self.path / name
        try:
            old = path.read_bytes()
            digest = hashlib.sha256(old).hexdigest()
            if old == new or (digest in self._digests.get(name, ()) and path.resolve() not in self.inputs):
                return [digest]
            names = (path.with_name(f"{path.stem}.kept-{n}{path.suffix}") for n in itertools.count(1))
            kept = path.rename(next(candidate for candidate in names if not candidate.exists()))
        except FileNotFoundError:
            return []
        except OSError as error:
            raise InputError(f"{path}: cannot be written: {error.strerror}.") from None
        self.inputs.discard(path.resolve())
        self.moved_aside = True
        warnings.warn(f"{path} is yours, so it was kept as {kept.name}.", GaptuneWarning, stacklevel=3)
        return []
