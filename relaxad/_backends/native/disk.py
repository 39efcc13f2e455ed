"""Entries of our own in the folder of JAX's persistent cache, if that is on.

They are named as JAX names its own, so that its limit on the folder's size covers them.
"""

import contextlib
import hashlib
import tempfile
import time
import zlib
from pathlib import Path

import jax

_SETTINGS = "jax_compilation_cache_dir", "jax_enable_compilation_cache"


def folder() -> Path | None:
    """The cache's folder. It is `None` if the cache is off, or in a cloud."""
    name, is_on = (jax.config.values[x] for x in _SETTINGS)
    return Path(name) if is_on and name and "://" not in str(name) else None


def entry(key: bytes) -> Path | None:
    """Where the entry for a key lies."""
    place = folder()
    return place and place / f"relaxad-{hashlib.sha256(key).hexdigest()}"


def read(place: Path | None) -> bytes | None:
    """The content, or `None` if it is missing or damaged."""
    try:
        return place and zlib.decompress(Path(f"{place}-cache").read_bytes())
    except (OSError, zlib.error):
        return None


def write(place: Path | None, content: bytes) -> None:
    """Store it, if the folder allows that. Another process sees all of it or nothing."""
    if place is None:
        return
    files = {"atime": time.time_ns().to_bytes(8, "little"), "cache": zlib.compress(content, 1)}
    with contextlib.suppress(OSError):
        place.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=place.parent) as drafts:
            for suffix, data in files.items():
                Path(drafts, suffix).write_bytes(data)
                Path(drafts, suffix).replace(f"{place}-{suffix}")
