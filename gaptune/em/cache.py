"""Finished results, on disk. Entries are checksummed and written by rename, so commands can share it."""

import functools
import hashlib
import math
import os
from contextlib import suppress
from pathlib import Path

from gaptune.errors import InputError
from gaptune.files import cache_home, write_file

DEFAULT_LIMIT_MB = 500.0


def limit_mb() -> float:
    named = os.environ.get("GAPTUNE_CACHE_MB", str(DEFAULT_LIMIT_MB))
    with suppress(ValueError):
        if 0 <= float(named) < math.inf:
            return float(named)
    raise InputError(f"GAPTUNE_CACHE_MB is {named!r}. It must be a number of megabytes.")


@functools.cache
def code_version() -> str:
    """Changes whenever gaptune's own code does, for results that are stored after gaptune has worked on them."""
    package = Path(__file__).parents[1]
    digest = hashlib.sha256()
    for path in sorted([*package.glob("*.py"), *package.glob("*/*.py"), *package.glob("*/*.html")]):
        digest.update(path.read_bytes())
    return digest.hexdigest()


class Cache:
    def __init__(self) -> None:
        self.folder = cache_home() / "results"
        self.limit_bytes = 1e6 * limit_mb()
        self._room = 0.0  # bytes that may be written before the folder is measured again

    def get(self, key: str) -> bytes | None:
        """Nothing, if the entry is missing or damaged."""
        try:
            data = (self.folder / key).read_bytes()
        except OSError:
            return None
        if hashlib.sha256(key.encode() + data[32:]).digest() != data[:32]:
            return None
        with suppress(OSError):
            os.utime(self.folder / key)
        return data[32:]

    def put(self, key: str, data: bytes) -> None:
        try:
            write_file(self.folder / key, hashlib.sha256(key.encode() + data).digest() + data)
        except InputError as error:
            raise InputError(f"{error} Free some space, set GAPTUNE_CACHE, or use --no-cache.") from None
        self._room -= len(data)
        if self._room < 0:
            self._trim()

    def _trim(self) -> None:
        """Drop the entries that were used longest ago, down to nine tenths of the limit."""
        entries: list[tuple[float, int, Path]] = []
        for path in self.folder.iterdir():
            with suppress(OSError):
                status = path.stat()
                entries.append((status.st_mtime, status.st_size, path))
        total = sum(size for _, size, _ in entries)
        for _, size, path in sorted(entries):
            if total <= 0.9 * self.limit_bytes:
                break
            with suppress(OSError):
                path.unlink()
            total -= size
        self._room = 0.02 * self.limit_bytes
