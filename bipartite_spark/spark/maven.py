"""How a local Spark reaches Maven for Delta's jars: through the user's mirror and proxy, which Java ignores by itself.

`local_spark` hands the results to the JVM that it starts.
"""

from __future__ import annotations

import os
from pathlib import Path
from urllib.parse import unquote, urlsplit
from urllib.request import getproxies
from xml.etree import ElementTree


def ivy_settings() -> str:
    """An Ivy settings file that asks the mirror in Maven's own settings, if there is one, and then Maven Central.

    Spark's variable `DEFAULT_ARTIFACT_REPOSITORY` takes the place of Maven Central. Left to itself, Spark would also
    ask a second repository, which has no Delta.
    """
    settings = ElementTree.Element("ivysettings")
    ElementTree.SubElement(settings, "settings", defaultResolver="repositories")
    for unwanted in ("sources", "javadoc"):
        ElementTree.SubElement(settings, "property", name=f"ivy.maven.lookup.{unwanted}", value="false")
    resolvers = ElementTree.SubElement(settings, "resolvers")
    chain = ElementTree.SubElement(resolvers, "chain", name="repositories", returnFirst="true")
    if mirror := _mirror_of_central():
        ElementTree.SubElement(chain, "ibiblio", name="mirror", m2compatible="true", root=mirror)
    central = ElementTree.SubElement(chain, "ibiblio", name="central", m2compatible="true")
    if root := os.environ.get("DEFAULT_ARTIFACT_REPOSITORY"):
        central.set("root", root)
    return ElementTree.tostring(settings, encoding="unicode")


def proxy_properties() -> dict[str, str]:
    """Java's system properties for the proxies in `https_proxy`, `http_proxy` and `no_proxy`. Empty without any."""
    proxies = getproxies()
    properties: dict[str, str] = {}
    for scheme in ("http", "https"):
        address = proxies.get(scheme, "")
        try:
            proxy = urlsplit(address if "://" in address else f"http://{address}")
            port = proxy.port or 80
        except ValueError:
            continue
        if proxy.scheme != "http" or not proxy.hostname:  # These properties name only a plain HTTP proxy.
            continue
        properties |= {f"{scheme}.proxyHost": proxy.hostname, f"{scheme}.proxyPort": str(port)}
        if proxy.username:
            # Ivy takes these for both schemes. Java keeps a password from a tunnel unless it is told otherwise.
            properties["http.proxyUser"] = unquote(proxy.username)
            properties["http.proxyPassword"] = unquote(proxy.password or "")
            properties["jdk.http.auth.tunneling.disabledSchemes"] = ""
    direct = [host.lstrip("*.") or "*" for host in proxies.get("no", "").replace(",", " ").split()]
    if properties and direct:
        properties["http.nonProxyHosts"] = "|".join(f"{host}|*.{host}" for host in direct)
    return properties


def _mirror_of_central() -> str | None:
    """As Maven chooses: a mirror that names `central`, before one whose pattern covers it."""
    try:
        settings = ElementTree.parse(Path.home() / ".m2/settings.xml")
    except (OSError, ElementTree.ParseError):
        return None
    mirrors = [
        (set(mirror.findtext("{*}mirrorOf", "").replace(",", " ").split()), mirror.findtext("{*}url", "").strip())
        for mirror in settings.iterfind("{*}mirrors/{*}mirror")
    ]
    for patterns in ({"central"}, {"*", "external:*"}):
        for covered, url in mirrors:
            if covered & patterns and "!central" not in covered and url and "${" not in url:
                return url
    return None
