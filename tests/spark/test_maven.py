"""The first fetch of Delta's jars, against a mirror and a proxy on loopback that have nothing to give."""

import base64
import os
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from xml.etree import ElementTree

import pytest

from bipartite_spark import BipartiteError
from bipartite_spark.spark import maven


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    """A user with no settings for Maven, Java or a proxy."""
    for name in list(os.environ):
        if name.lower().endswith(("_proxy", "_options", "_opts")) or name == "DEFAULT_ARTIFACT_REPOSITORY":
            monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / ".m2").mkdir()
    return tmp_path


def with_mirrors(home, mirrors):
    listed = "".join(f"<mirror><mirrorOf>{of}</mirrorOf><url>{url}</url></mirror>" for of, url in mirrors.items())
    namespace = "http://maven.apache.org/SETTINGS/1.2.0"
    (home / ".m2/settings.xml").write_text(f'<settings xmlns="{namespace}"><mirrors>{listed}</mirrors></settings>')


@pytest.fixture
def server():
    """Its address, and each request's method, target and password for a proxy."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def refuse(self):
            password = self.headers.get("Proxy-Authorization")
            requests.append((self.command, self.path, password and base64.b64decode(password.split()[1]).decode()))
            self.send_response(407 if self.command == "CONNECT" and not password else 404)
            self.send_header("Proxy-Authenticate", 'Basic realm="office"')
            self.send_header("Content-Length", "0")
            self.end_headers()

        do_GET = do_HEAD = do_CONNECT = refuse

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as listening:
        threading.Thread(target=listening.serve_forever, daemon=True).start()
        yield f"127.0.0.1:{listening.server_port}", requests
        listening.shutdown()


@pytest.mark.parametrize(
    ("mirrors", "expected"),
    [
        ({}, [None]),
        ({"*": "https://all.invalid/?a&amp;b"}, ["https://all.invalid/?a&b", None]),
        ({"*": "https://all.invalid", "other, central": "https://own.invalid"}, ["https://own.invalid", None]),
        ({"*,!central": "https://all.invalid", "other": "https://other.invalid"}, [None]),
    ],
)
def test_the_mirror_is_the_one_that_maven_would_take(home, mirrors, expected):
    with_mirrors(home, mirrors)
    assert [each.get("root") for each in ElementTree.fromstring(maven.ivy_settings()).iter("ibiblio")] == expected


def test_the_proxy_variables_become_javas_properties(monkeypatch):
    monkeypatch.setenv("no_proxy", ".corp.invalid, repo")
    assert maven.proxy_properties() == {}
    monkeypatch.setenv("HTTPS_PROXY", "proxy.invalid:3128")
    monkeypatch.setenv("http_proxy", "socks5://proxy.invalid:1080")
    assert maven.proxy_properties() == {
        "https.proxyHost": "proxy.invalid",
        "https.proxyPort": "3128",
        "http.nonProxyHosts": "corp.invalid|*.corp.invalid|repo|*.repo",
    }


@pytest.mark.only_on("spark")
def test_the_first_fetch_asks_the_mirror_and_then_goes_through_the_proxy(home, server, monkeypatch):
    from bipartite_spark.spark.local_spark import LocalSpark

    address, requests = server
    with_mirrors(home, {"central": f"http://{address}/mirror"})
    monkeypatch.setenv("DEFAULT_ARTIFACT_REPOSITORY", "https://repository.invalid/")
    monkeypatch.setenv("https_proxy", f"http://me:hunter%202%22@{address}")
    with pytest.raises(BipartiteError, match=r"Could not fetch io\.delta") as failure:
        LocalSpark({"spark.jars.ivy": str(home / "cache")})
    assert requests[0][1].startswith("/mirror/io/delta/")
    assert requests[-1] == ("CONNECT", "repository.invalid:443", 'me:hunter 2"')
    assert "hunter" not in str(failure.value)


@pytest.mark.only_on("spark")
def test_the_ivy_settings_in_sparks_own_defaults_are_kept(home, server, monkeypatch):
    from bipartite_spark.spark.local_spark import LocalSpark

    address, requests = server
    monkeypatch.setenv("DEFAULT_ARTIFACT_REPOSITORY", f"http://{address}/theirs")
    (home / "ivy.xml").write_text(maven.ivy_settings())
    (home / "spark-defaults.conf").write_text(f"spark.jars.ivySettings  {home}/ivy.xml\n")
    monkeypatch.setenv("SPARK_CONF_DIR", str(home))
    monkeypatch.setenv("DEFAULT_ARTIFACT_REPOSITORY", f"http://{address}/ours")
    with pytest.raises(BipartiteError, match=r"Could not fetch io\.delta"):
        LocalSpark({"spark.jars.ivy": str(home / "cache")})
    assert {target.split("/")[1] for _, target, _ in requests} == {"theirs"}
