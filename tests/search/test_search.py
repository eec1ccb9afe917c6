"""The two clients against a loopback server that follows the services' documents."""

import io
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import pytest
import soundfile
import sounds
from commands import bgsnmf_command

import bgsnmf
from bgsnmf.search import downloads, http, library

KEY = "secret-key-123"


def clip(number):
    file = io.BytesIO()
    soundfile.write(file, sounds.hum(number), sounds.RATE, format="OGG")
    return file.getvalue()


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *arguments):
        pass

    def reply(self, status, body, **headers):
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name.replace("_", "-"), value)
        self.end_headers()
        self.wfile.write(body if isinstance(body, bytes) else json.dumps(body).encode())

    def do_GET(self):
        server, url = self.server, urlsplit(self.path)
        query = dict(parse_qsl(url.query))
        server.seen.append((url.path, query, self.headers.get("Authorization")))
        if server.failures:
            return self.reply(
                server.failures.pop(0), {"detail": f"throttled {KEY}"}, Retry_After=server.retry_after
            )
        if url.path == "/loop":
            return self.reply(302, b"", Location="/loop")
        if url.path == "/endless":  # its body never comes whole, so reading it is an error
            return self.reply(302, b"x", Location="/clip/0", Content_Length=str(2**40))
        if url.path.startswith("/clip/"):
            number = int(url.path.split("/")[2])
            return self.reply(*server.broken.get(number, (200, clip(number))))
        page, size = int(query["page"]), int(query["page_size"])
        numbers = range((page - 1) * size, min(page * size, server.count))
        link, title = server.home + "/clip/{}", "../../<b>{}</b>"
        if url.path == "/v1/audio/":
            results = [
                {
                    "url": link.format(n),
                    "title": title.format(n),
                    "creator": "c",
                    "license": "by",
                    "duration": 2000,
                }
                for n in numbers
            ]
            return self.reply(
                401 if size > 20 or page * size > 240 else 200,
                {"result_count": server.count, "page_count": -(-server.count // size), "results": results},
            )
        if self.headers.get("Authorization") != f"Token {KEY}":
            return self.reply(401, {"detail": "Invalid token"})
        results = [
            {
                "name": title.format(n),
                "username": "c",
                "license": "by",
                "previews": {"preview-hq-ogg": link.format(n)},
            }
            for n in numbers
        ]
        self.reply(
            404 if page > 1 and not numbers else 200,
            {"count": server.count, "next": "more", "results": [None, *results]},
        )


@pytest.fixture
def server(monkeypatch, tmp_path):
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.home = f"http://127.0.0.1:{server.server_port}"
    server.seen, server.failures, server.broken, server.count, server.waits = [], [], {}, 3, []
    server.retry_after = "86400"
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setenv("BGSNMF_OPENVERSE_URL", server.home + "/v1/audio/")
    monkeypatch.setenv("BGSNMF_FREESOUND_URL", server.home + "/apiv2/search/")
    monkeypatch.setenv("FREESOUND_API_KEY", KEY)
    monkeypatch.setenv("BGSNMF_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(http.time, "sleep", server.waits.append)
    yield server
    server.shutdown()
    server.server_close()


@pytest.mark.parametrize("service", ["openverse", "freesound"])
def test_paging_credits_and_the_cache(server, service, tmp_path):
    server.count = 23
    examples = downloads.fetch("a&b=c dog", service, 30, print)
    assert len(examples) == 23 and examples[22].credit["title"] == "../../<b>22</b>"
    assert examples[0].credit["licence"] == "by" and examples[0].credit["creator"] == "c"
    assert {example.path.parent for example in examples} == {tmp_path / "cache" / "examples"}
    assert "a&b=c dog" in server.seen[0][1].values()
    assert not any(key for path, _, key in server.seen if path.startswith("/clip"))
    server.seen.clear()
    examples[1].path.write_bytes(b"spoilt")
    assert downloads.fetch("dog", service, 2, print) == examples[:2]
    assert [path for path, *_ in server.seen[1:]] == ["/clip/1"]


def test_back_off_is_bounded(server):
    server.failures = [429, 503]
    assert len(downloads.fetch("dog", "freesound", 1, print)) == 1
    assert server.waits == [http.LONGEST_WAIT_SECONDS] * 2
    server.failures = [429] * 10
    with pytest.raises(bgsnmf.InputError, match="too many requests") as error:
        downloads.fetch("cat", "freesound", 1, print)
    assert len(server.failures) == 5 and KEY not in str(error.value)


def test_the_wait_outlasts_a_limit_per_minute(server):
    server.failures, server.retry_after = [429] * 4, ""
    assert downloads.fetch("dog", "freesound", 1, print) and sum(server.waits) > 60


@pytest.mark.parametrize(("service", "found"), [("openverse", 240), ("freesound", 260)])
def test_deep_searches_are_paged_and_not_asked_again(server, service, found, monkeypatch):
    monkeypatch.setattr(downloads, "_download", lambda session, url: url)
    server.count, notices = 500, []
    assert len(downloads.fetch("dog", service, 260, notices.append)) == found
    assert len(notices) == (found < 260)
    server.seen.clear()
    assert len(downloads.fetch("dog", service, 260, notices.append)) == found and not server.seen


def test_proxies(server, monkeypatch):
    monkeypatch.setenv("ALL_PROXY", server.home.replace("http", "socks5"))
    assert downloads.fetch("dog", "openverse", 1, print)
    http.client("https://service.example").close()  # nothing is sent
    monkeypatch.setenv("ALL_PROXY", "socks4://user:secret@127.0.0.1:1")
    with pytest.raises(bgsnmf.InputError, match="ALL_PROXY must start") as error:
        http.client("https://service.example")
    assert "secret" not in str(error.value)


def test_broken_downloads_are_skipped_with_a_notice(server, monkeypatch, tmp_path):
    monkeypatch.setattr(http, "MAX_BYTES", 50_000)
    server.count, notices = 5, []
    server.broken = {0: (404, b""), 1: (200, b"<html>"), 2: (200, bytes(60_000))}
    assert len(downloads.fetch("dog", "openverse", 5, notices.append)) == 2
    assert [notice.split(": ")[1][:12] for notice in notices] == ["HTTP 404", "it is not au", "the reply is"]
    assert len(list((tmp_path / "cache" / "examples").iterdir())) == 2


def test_a_link_to_another_local_address_is_not_followed(server):
    with (
        http.client(server.home.replace("127.0.0.1", "localhost")) as session,
        pytest.raises(http.FetchError, match="public"),
    ):
        http.get(session, server.home + "/clip/0")
    assert not server.seen


def test_a_silent_server_times_out(server, monkeypatch):
    monkeypatch.setattr(Handler, "do_GET", lambda self: threading.Event().wait(1))
    monkeypatch.setattr(http, "TIMEOUT_SECONDS", 0.1)
    with pytest.raises(bgsnmf.InputError, match="no answer in time"):
        downloads.fetch("dog", "openverse", 1, print)


@pytest.mark.parametrize(
    ("key", "cause"), [("", "needs a key"), ("wrong", "check FREESOUND_API_KEY"), ("a\nb", "characters")]
)
def test_a_missing_or_wrong_key(server, monkeypatch, key, cause):
    monkeypatch.setenv("FREESOUND_API_KEY", key)
    with pytest.raises(bgsnmf.InputError, match=cause):
        downloads.fetch("dog", "freesound", 1, print)


def test_no_network(server):
    server.shutdown()
    server.server_close()
    with pytest.raises(bgsnmf.InputError, match="check the network"):
        downloads.fetch("dog", "openverse", 1, print)


def test_the_command_credits_its_downloads_and_keeps_the_key_to_itself(server, tmp_path):
    mix = sounds.write(tmp_path / "mix.wav", sounds.hum(9) + sounds.hiss(9))
    arguments = "extract", mix, "--source", "hum", "--background", "--preset", "fast", "-o", tmp_path / "out"
    assert bgsnmf_command(*arguments).returncode == 1 and not server.seen
    process = bgsnmf_command(*arguments, "--search", "freesound")
    record = (tmp_path / "out" / "mix" / "run.json").read_text()
    assert [credit["licence"] for credit in json.loads(record)["credits"]["hum"]] == ["by"] * 3
    assert KEY not in record + process.stdout + process.stderr


def test_library_keywords_match_whole_words(tmp_path):
    for name in ("Dogs/1.wav", "x/bigDog_bark2.wav", "train.wav", "rain 01.wav", "大きい犬.wav"):
        sounds.write(tmp_path / name, [0.1])
    found = {
        word: [each.name for each in library.find(word, tmp_path)]
        for word in ("dog", "dog bark", "rain", "犬", "wav", "*")
    }
    assert found == {
        "dog": ["Dogs/1.wav", "x/bigDog_bark2.wav"],
        "dog bark": ["x/bigDog_bark2.wav"],
        "rain": ["rain 01.wav"],
        "犬": ["大きい犬.wav"],
        "wav": [],
        "*": [],
    }


def test_the_body_of_a_redirect_is_not_read(server):
    with http.client(server.home) as session:
        assert http.get(session, server.home + "/endless")[:4] == b"OggS"
        with pytest.raises(http.FetchError, match="redirected too often"):
            http.get(session, server.home + "/loop")
