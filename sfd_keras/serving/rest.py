"""One JSON exchange with TF Serving's REST API, with every failure as one line."""

import http.client
import ipaddress
import json
import re
import time
import urllib.error
import urllib.request
from typing import Any
from urllib.parse import urlsplit

from sfd_keras.common.errors import InputError

_LARGEST_ANSWER = 64 * 2**20


class NotServed(InputError):
    """The server answers, and has no such model."""


class Refused(InputError):
    """The server answers that the request is wrong."""


class NotLoaded(InputError):
    """The server has given up loading a model."""


def _one_line(said: Any) -> str:
    return "".join(c if c.isprintable() else " " for c in str(said)[:200])


def checked_url(url: str) -> str:
    """``url`` with a scheme, and without a last slash."""
    text = str(url).strip()
    text = (text if "://" in text else f"http://{text}").rstrip("/")
    try:
        parts = urlsplit(text)
        if parts.username is not None:
            raise InputError("the server's URL holds a login, which is not sent; leave it out")
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return text
    except InputError:
        raise
    except ValueError:
        pass
    raise InputError(f"{url} is not a server's address; give one like http://localhost:8501")


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """Data go only to the address that the user named."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


def _opener(url: str) -> urllib.request.OpenerDirector:
    host = urlsplit(url).hostname or ""
    try:
        local = host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        local = False
    return urllib.request.build_opener(
        _NoRedirects, urllib.request.ProxyHandler({} if local else None)
    )


def _read(answer: Any, deadline: float) -> bytes:
    body = bytearray()
    while len(body) < _LARGEST_ANSWER and (block := answer.read1(2**16)):
        body += block
        if time.monotonic() > deadline:
            raise TimeoutError
    return bytes(body)


def exchange(url: str, timeout: float, body: Any = None) -> Any:
    """GET, or POST ``body``, and return the parsed answer. ``timeout`` is in seconds."""
    data = None if body is None else json.dumps(body).encode()
    deadline = time.monotonic() + timeout
    try:
        request = urllib.request.Request(url, data, {"Content-Type": "application/json"})
        try:
            answer = _opener(url).open(request, timeout=timeout)
        except urllib.error.HTTPError as error:
            answer = error
        with answer:
            status, text = answer.status, _read(answer, deadline)
    except (OSError, ValueError, http.client.HTTPException) as error:
        reason = getattr(error, "reason", error)
        if isinstance(reason, TimeoutError):
            raise InputError(
                f"{url} did not answer within {timeout:g} s; check the server, or raise --timeout"
            ) from None
        raise InputError(
            f"cannot reach {url} ({reason!s:.100}); start the server with 'sfd serve', and give "
            "its REST port"
        ) from None
    try:
        document = json.loads(text)
    except (ValueError, RecursionError):
        document = None
    if status == 504 and not isinstance(document, dict):
        document = {"error": "the request took too long"}
    if not isinstance(document, dict):
        raise InputError(
            f"{url} answered {status} with no JSON object; give TF Serving's REST port"
        )
    if status != 200 or "error" in document:
        said = _one_line(document.get("error"))
        kind = {404: NotServed, 400: Refused}.get(status, InputError)
        remedy = "see the server's log, whose path sfd serve gives as it starts"
        if status == 504:
            remedy = f"allow longer: 'sfd serve -- --rest_api_timeout_in_ms=99000', or {remedy}"
        raise kind(f"{url} answered {status}: {said}; {remedy}")
    return document


def ready_version(model_url: str, timeout: float) -> int | None:
    """The highest version of a model that the server has loaded."""
    try:
        statuses = exchange(model_url, timeout)["model_version_status"]
        ready = [int(each["version"]) for each in statuses if each["state"] == "AVAILABLE"]
        errors = [each.get("status", {}).get("error_message") for each in statuses]
        if any(errors) and all(each["state"] == "END" for each in statuses):
            said = _one_line(next(filter(None, errors)))
            raise NotLoaded(f"the server cannot load {model_url} ({said}); export it again")
        return max(ready, default=None)
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError):
        raise InputError(f"{model_url} gave no model status; give TF Serving's REST port") from None


def meant_version(url: str, timeout: float) -> int | None:
    """The version that a model's URL stands for, which may end in /versions/N or /labels/NAME."""
    found = re.fullmatch(r"(.*/v1/models/[^/]+)/(versions|labels)/([^/]+)", url)
    if not found:
        return ready_version(url, timeout)
    model, kind, name = found.groups()
    newest = ready_version(model, timeout)
    if kind == "labels":  # the status ignores a label, and the metadata follow it
        try:
            return int(exchange(f"{url}/metadata", timeout)["model_spec"]["version"])
        except NotServed:
            raise InputError(
                f"{model} has the label {name}, but has unloaded its version, as it does once a "
                "newer one is ready; keep it with model_version_policy in models.config, or move "
                "the label"
            ) from None
        except (Refused, LookupError, TypeError):
            raise InputError(
                f"{model} has no label {name}; check version_labels in its models.config"
            ) from None
    statuses = exchange(model, timeout)["model_version_status"]
    ready = [str(each.get("version")) for each in statuses if each["state"] == "AVAILABLE"]
    ready.sort(key=lambda version: (len(version), version))  # the server keeps no order
    if newest is not None and (name.lstrip("0") or "0") not in ready:
        raise InputError(
            f"{model} does not serve version {name}; give one of those it "
            f"serves: {', '.join(ready)}"
        )
    return newest and int(name)
