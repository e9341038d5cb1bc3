"""Telling a URL's public name from its secrets."""

import re

# A password may hold any character, so it runs to the last @.
_PASSWORD = re.compile(r"(://[^:/]*):(?!/)(.*)(?=@)")
_WEB_USER = re.compile(r"(?i)(https?://)([^/?]*)@")
# Elsewhere than on the web, a ? with no = after it is a wildcard.
_QUERY = re.compile(r"(?i)^(.*?https?://[^?]*|.*?://[^?]*(?=\?.*=))\?(.*)")


def public_name(path: str) -> str:
    """A path or URL without its password and its query string. Variables stay unexpanded."""
    return split_secrets(path)[0]


def split_secrets(path: str) -> tuple[str, list[str]]:
    """The public name, and the pieces that were taken out of it."""
    secrets = []
    is_web = re.search("(?i)https?://", path)
    if not is_web and (found := _PASSWORD.search(re.sub(r"\?\w+=.*", "", path))):
        secrets.append(found[2])
        path = path[: found.end(1)] + path[found.end() :]
    if found := _WEB_USER.search(path):
        secrets.append(found[2])
        path = path[: found.end(1)] + path[found.end() :]
    if found := _QUERY.match(path):
        secrets.append(found[2])
        path = found[1]
    return path, secrets
