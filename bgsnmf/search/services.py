"""What Openverse and Freesound are asked, and what their answers mean."""

import hashlib
import json
import os
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import httpx

from bgsnmf.search import http
from bgsnmf.support.errors import InputError
from bgsnmf.support.storage import cache_folder, whole_file

KEPT_SECONDS = 7 * 86_400  # for which a reply is used again


class Hit(NamedTuple):
    url: str
    credit: dict[str, str]


def _credit(**fields: Any) -> dict[str, str]:
    return {name: value[:500] for name, value in fields.items() if isinstance(value, str) and value}


class Service:
    """A paged search. The variable BGSNMF_<NAME>_URL points it at a mirror or a test server."""

    name: str
    default_url: str
    page_size: int
    deepest: int  # the last result that can be asked for

    def __init__(self) -> None:
        self.url = os.environ.get(f"BGSNMF_{self.name.upper()}_URL", self.default_url)
        self.headers: dict[str, str] = {}

    def query(self, keyword: str) -> dict[str, Any]:
        raise NotImplementedError

    def hit(self, result: dict[str, Any]) -> tuple[Any, dict[str, str]]:
        raise NotImplementedError

    def has_more(self, reply: dict[str, Any], page: int) -> bool:
        raise NotImplementedError

    def _page(self, session: httpx.Client, keyword: str, page: int) -> dict[str, Any]:
        """From the cache, if it was asked for lately."""
        question = json.dumps([self.url, self.query(keyword), page, self.page_size])
        path = cache_folder("replies") / hashlib.sha256(question.encode()).hexdigest()
        with suppress(OSError, ValueError):
            if time.time() - path.stat().st_mtime < KEPT_SECONDS:
                return json.loads(path.read_bytes())
        reply = self._ask(session, keyword, page)
        with suppress(OSError), whole_file(path) as partial:
            # Only what is read again is kept: a link to the next page could hold a key.
            partial.write_text(
                json.dumps(
                    {name: reply.get(name) for name in ("results", "page_count")}
                    | {"next": bool(reply.get("next"))}
                )
            )
        return reply

    def _ask(self, session: httpx.Client, keyword: str, page: int) -> dict[str, Any]:
        params = self.query(keyword) | {"page": page, "page_size": self.page_size}
        try:
            reply = json.loads(http.get(session, self.url, params, self.headers))
        except http.FetchError as error:
            if error.status == 404 and page > 1:
                return {"results": []}
            hint = "; check FREESOUND_API_KEY" if error.status in (401, 403) and self.headers else ""
            raise InputError(f"searching {self.name} for {keyword!r} failed: {error}{hint}") from None
        except ValueError:
            reply = None
        if not isinstance(reply, dict) or not isinstance(reply.get("results"), list):
            raise InputError(
                f"searching {self.name} for {keyword!r} failed: the answer is not a list of sounds"
            )
        return reply

    def hits(self, session: httpx.Client, keyword: str) -> Iterator[Hit]:
        """The best matches first. A page is fetched only when it is needed."""
        for page in range(1, self.deepest // self.page_size + 1):
            reply = self._page(session, keyword, page)
            for url, credit in (self.hit(result) for result in reply["results"] if isinstance(result, dict)):
                if isinstance(url, str) and url:
                    yield Hit(url, credit | {"service": self.name})
            if not self.has_more(reply, page):
                return


class Openverse(Service):
    name = "Openverse"
    default_url = "https://api.openverse.org/v1/audio/"
    page_size, deepest = 20, 240  # the most that it gives without a key

    def query(self, keyword: str) -> dict[str, Any]:
        return {"q": keyword[:200], "source": "freesound", "length": "shortest"}

    def hit(self, result: dict[str, Any]) -> tuple[Any, dict[str, str]]:
        return result.get("url"), _credit(
            title=result.get("title"),
            creator=result.get("creator"),
            licence=result.get("license"),
            licence_url=result.get("license_url"),
            attribution=result.get("attribution"),
            url=result.get("foreign_landing_url") or result.get("url"),
        )

    def has_more(self, reply: dict[str, Any], page: int) -> bool:
        return isinstance(reply.get("page_count"), int) and page < reply["page_count"]


class Freesound(Service):
    name = "Freesound"
    default_url = "https://freesound.org/apiv2/search/"
    page_size, deepest = 150, 3000

    def __init__(self) -> None:
        super().__init__()
        key = os.environ.get("FREESOUND_API_KEY", "").strip()
        if not key:
            raise InputError("Freesound needs a key: set FREESOUND_API_KEY, or use --search openverse")
        if not (key.isascii() and key.isprintable()):
            raise InputError("FREESOUND_API_KEY holds characters that no key has")
        self.headers = {"Authorization": f"Token {key}"}

    def query(self, keyword: str) -> dict[str, Any]:
        fields = "id,name,username,license,url,previews,duration"
        return {"query": keyword, "filter": "duration:[1 TO 30]", "fields": fields}

    def hit(self, result: dict[str, Any]) -> tuple[Any, dict[str, str]]:
        previews = result.get("previews")
        credit = _credit(
            title=result.get("name"),
            creator=result.get("username"),
            licence=result.get("license"),
            url=result.get("url"),
        )
        return previews.get("preview-hq-ogg") if isinstance(previews, dict) else None, credit

    def has_more(self, reply: dict[str, Any], page: int) -> bool:
        return bool(reply.get("next"))


SERVICES: dict[str, type[Service]] = {"openverse": Openverse, "freesound": Freesound}
