"""Download a keyword's examples into the cache, skipping those that are broken or unfit."""

import hashlib
from collections.abc import Callable
from itertools import islice
from pathlib import Path

import httpx

from bgsnmf.audio.recording import from_file
from bgsnmf.search import http
from bgsnmf.search.example import Example
from bgsnmf.search.services import SERVICES
from bgsnmf.support.errors import InputError
from bgsnmf.support.storage import cache_folder, evict, whole_file

TRIES_PER_EXAMPLE = 3  # a service full of dead links must not keep us for ever
LONGEST_SECONDS = 120
CACHE_BYTES = 2**29  # those used longest ago go first


def _check(path: Path) -> None:
    try:
        recording = from_file(path)
    except InputError:
        raise http.FetchError("it is not audio") from None
    if recording.seconds > LONGEST_SECONDS:
        raise http.FetchError(f"it is longer than {LONGEST_SECONDS} s")
    if not any(chunk.any() for chunk in recording.chunks()):
        raise http.FetchError("it is silent")


def _download(session: httpx.Client, url: str) -> Path:
    """The file's name is a hash, so nothing that a server says becomes a path."""
    path = cache_folder("examples") / hashlib.sha256(url.encode(errors="replace")).hexdigest()
    if path.exists():
        try:
            _check(path)
        except http.FetchError:
            path.unlink(missing_ok=True)
        else:
            path.touch()
            return path
    with whole_file(path) as partial:
        partial.write_bytes(http.get(session, url))
        _check(partial)
    return path


def fetch(keyword: str, service_name: str, count: int, notice: Callable[[str], None]) -> list[Example]:
    """Up to `count` usable examples from a service."""
    service = SERVICES[service_name]()
    examples: dict[Path, Example] = {}
    # Before the downloads, so that none of them goes while in use.
    evict(cache_folder("examples"), CACHE_BYTES)
    with http.client(service.url) as session:
        for url, credit in islice(service.hits(session, keyword), TRIES_PER_EXAMPLE * count):
            title = credit.get("title", "untitled")
            try:
                path = _download(session, url)
            except http.FetchError as error:
                notice(f"skipped the download {title!r}: {error}")
                continue
            examples.setdefault(path, Example(path, title, credit))
            if len(examples) == count:
                break
    if len(examples) < count > service.deepest:
        notice(f"{service.name} lets a search go only {service.deepest:,} results deep")
    return list(examples.values())
