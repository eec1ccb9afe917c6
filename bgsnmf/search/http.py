"""HTTP with time-outs, bounded back-off and a size cap."""

import ipaddress
import time
from collections.abc import Mapping
from contextlib import closing
from typing import Any

import httpx

from bgsnmf._version import __version__
from bgsnmf.support.errors import InputError

TIMEOUT_SECONDS = 15.0  # to connect, and between two reads
DEADLINE_SECONDS = 120.0  # for one whole reply
BACK_OFF_SECONDS = (1.0, 4.0, 15.0, 45.0)  # before each new try: in all, more than a limit per minute lasts
LONGEST_WAIT_SECONDS = 60.0  # whatever Retry-After asks for
MAX_BYTES = 20 * 2**20
MOST_REDIRECTS = 10


class FetchError(Exception):
    """Why a request failed, in words of our own: a server's words could echo a key."""

    def __init__(self, reason: str, status: int | None = None) -> None:
        super().__init__(reason)
        self.status = status


def _is_local(host: str) -> bool:
    try:
        return not ipaddress.ip_address(host).is_global
    except ValueError:
        return "." not in host or host.endswith((".localhost", ".local", ".internal"))


def client(service_url: str) -> httpx.Client:
    """A client for one service. Links and redirects off its host must be public HTTPS addresses."""
    home = httpx.URL(service_url)

    def guard(request: httpx.Request) -> None:
        url = request.url
        at_home = (url.scheme, url.host, url.port) == (home.scheme, home.host, home.port)
        if not at_home and (url.scheme != "https" or _is_local(url.host)):
            raise FetchError("its address is not a public HTTPS one")

    try:
        return httpx.Client(
            timeout=TIMEOUT_SECONDS,
            headers={"User-Agent": f"bgsnmf/{__version__}", "Accept-Encoding": "identity"},
            event_hooks={"request": [guard]},
            trust_env=home.host not in ("127.0.0.1", "localhost", "::1"),  # no proxy can reach this machine
        )
    except (ValueError, httpx.InvalidURL):  # the message would show the proxy's password
        raise InputError(
            "a proxy variable such as ALL_PROXY must start with http://, https:// or socks5://"
        ) from None


def _body(response: httpx.Response) -> bytes:
    body, deadline = bytearray(), time.monotonic() + DEADLINE_SECONDS
    for chunk in response.iter_bytes():
        body += chunk
        if len(body) > MAX_BYTES:
            raise FetchError(f"the reply is larger than {MAX_BYTES / 2**20:g} MB")
        if time.monotonic() > deadline:
            raise FetchError("the reply took too long")
    return bytes(body)


def _last_reply(session: httpx.Client, request: httpx.Request) -> httpx.Response:
    """Redirects are followed here, unread. httpx would read the body of each whole, whatever its size."""
    for _ in range(MOST_REDIRECTS + 1):
        response = session.send(request, stream=True)
        if response.next_request is None:
            return response
        response.close()
        request = response.next_request
    raise FetchError("it is redirected too often")


def get(
    session: httpx.Client,
    url: str,
    params: Mapping[str, Any] | None = None,
    headers: Mapping[str, str] | None = None,
) -> bytes:
    """The body of a successful reply. A 429 or 5xx is tried again a few times."""
    waits = iter(BACK_OFF_SECONDS)
    while True:
        try:
            request = session.build_request("GET", url, params=params, headers=headers)
            with closing(_last_reply(session, request)) as response:
                if response.is_success:
                    return _body(response)
        except httpx.TimeoutException:
            raise FetchError("no answer in time") from None
        except httpx.ConnectError:
            raise FetchError("no connection; check the network") from None
        except (httpx.HTTPError, httpx.InvalidURL, UnicodeError) as error:
            raise FetchError(f"the transfer failed ({type(error).__name__})") from None
        status, wait = response.status_code, next(waits, None)
        if wait is None or not (status == 429 or status >= 500):
            raise FetchError(
                "too many requests; try again later" if status == 429 else f"HTTP {status}", status
            )
        asked = response.headers.get("Retry-After", "")
        time.sleep(min(max(wait, float(asked)), LONGEST_WAIT_SECONDS) if asked.isdecimal() else wait)
