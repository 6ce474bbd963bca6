"""What counts as a secret, in a map of options and in free text.

Any message that quotes a path or URI passes it through `mask`. `redaction` applies the same to whole settings.
"""

from __future__ import annotations

import re

MASK = "***"

_WORDS = r"secret|passw|pwd|token|credential|signature|authorization|(?<![a-z])(?:sas|sig)(?![a-z])|key(?![a-z])"
_SECRET_KEY = re.compile(_WORDS, re.IGNORECASE)
_EMBEDDED = (
    re.compile(r"://[^/@:\s]*:(?!\d+/)(\S+)@"),
    # In abfss:// and wasbs:// the part before the @ is a container's name.
    re.compile(r"https?://([^/@:\s]+)@", re.IGNORECASE),
    re.compile(rf"(?:{_WORDS})[\w.-]{{0,40}}=([^\s&;'\"/][^\s&;'\"]*)", re.IGNORECASE),
)


def is_secret(key: str, value: str) -> bool:
    """Whether an option holds a secret, going by its name."""
    return _SECRET_KEY.search(key) is not None and value.lower() not in ("", "true", "false")


def embedded(text: str) -> list[str]:
    """The secrets inside a URI or a string of options."""
    return [secret for pattern in _EMBEDDED for secret in pattern.findall(text)]


def mask(text: str) -> str:
    """The text without the secrets that are inside it."""
    for pattern in _EMBEDDED:
        text = pattern.sub(
            lambda hit: hit[0][: hit.start(1) - hit.start()] + MASK + hit[0][hit.end(1) - hit.start() :], text
        )
    return text
