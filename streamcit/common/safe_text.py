"""Make text safe to show or store: no secrets from URLs, and no codes for a terminal."""

import re

WEB_URL = re.compile(r"https?://[^\s'\"]+", re.IGNORECASE)
_PASSWORD = re.compile(r"(?<=://)[^/\s?#]*:[^/\s?#]*@")
# What signs a URL for S3, CloudFront, Google and Azure, and the usual names of keys.
_SECRET_PARAMETER = re.compile(
    r"(?<=[?&])(x-amz-[\w-]+|x-goog-[\w-]+|[\w-]*(signature|token|secret|password|credential"
    r"|accesskeyid|accessid|api[-_]?key)|key|auth|jwt|expires|policy|key-pair-id"
    r"|sig|s[eptvrs]|spr|srt|sip|sk(oid|tid|[tesv]))=[^&\s'\"]*&?",
    re.IGNORECASE,
)


def printable(text: str) -> str:
    """Spell out control characters. A terminal would obey them, and a log would gain lines."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def public(url: str) -> str:
    """The URL without its password or signature, for messages and for what is stored."""
    if url.startswith("/"):
        return url
    url = _PASSWORD.sub("", url)
    return _SECRET_PARAMETER.sub("", url).rstrip("?&") if WEB_URL.search(url) else url


def scrubbed(text: str) -> str:
    """The text without the password or signature of any URL in it."""
    return WEB_URL.sub(lambda found: public(found[0]), _PASSWORD.sub("", text))
