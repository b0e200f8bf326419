"""Talking to TF Serving's REST API: one exchange of JSON, and which versions a model has.

A server that cannot be reached, or that reports a failure, gives an ``InputError``, whose message
is one line with a remedy.
"""

import http.client
import ipaddress
import json
import re
import time
import urllib.error
import urllib.request
from http import HTTPStatus
from typing import Any
from urllib.parse import urlsplit

from sfd_keras.common.errors import InputError

#: The limit on the bytes that are read of an answer, which bounds the memory.
_MAX_ANSWER_BYTES = 64 * 2**20
#: The largest block in which an answer is read, in bytes. The deadline is checked after each.
_BLOCK_BYTES = 2**16
#: The limit on the characters of the server's answer that an error message quotes.
_MAX_QUOTED_CHARACTERS = 200


class NotServed(InputError):
    """The server answers, and has no such model."""


class Refused(InputError):
    """The server answers that the request is wrong."""


class NotLoaded(InputError):
    """The server has given up loading a model."""


def _one_line(message: Any) -> str:
    """Return the start of a server's message, with a space for each unprintable character."""
    start = str(message)[:_MAX_QUOTED_CHARACTERS]
    return "".join(character if character.isprintable() else " " for character in start)


def checked_url(url: str) -> str:
    """Return a server's address with a scheme, and with no slash at its end.

    Args:
        url: The address as the user gave it. It is refused if it holds a login, or is not for HTTP.
    """
    address = str(url).strip()
    if "://" not in address:
        address = f"http://{address}"
    address = address.rstrip("/")
    try:
        parts = urlsplit(address)
        if parts.username is not None:
            raise InputError("the server's URL holds a login, which is not sent; leave it out")
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return address
    except InputError:
        # This is a kind of ValueError, and must not be taken for a malformed host or port.
        raise
    except ValueError:
        pass
    raise InputError(f"{url} is not a server's address; give one like http://localhost:8501")


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """A handler that follows no redirect, so that data go only to the address that was named."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


def _opener(url: str) -> urllib.request.OpenerDirector:
    """Return an opener that follows no redirect, and reaches this machine without a proxy."""
    host = urlsplit(url).hostname or ""
    try:
        is_local = host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        is_local = False

    # An empty dictionary means no proxy, and None means those that the environment names.
    proxy_handler = urllib.request.ProxyHandler({} if is_local else None)
    return urllib.request.build_opener(_NoRedirects, proxy_handler)


def _read_body(response: Any, deadline: float) -> bytes:
    """Return a response's body, or raise ``TimeoutError`` once the monotonic deadline is past.

    A body that is longer than about ``_MAX_ANSWER_BYTES`` is cut off there.
    """
    body = bytearray()
    while len(body) < _MAX_ANSWER_BYTES:
        block = response.read1(_BLOCK_BYTES)
        if not block:
            break
        body += block
        if time.monotonic() > deadline:
            raise TimeoutError
    return bytes(body)


def _send(url: str, data: bytes | None, timeout: float) -> tuple[int, bytes]:
    """POST some JSON, or GET if there is none, and return the answer's status and body."""
    deadline = time.monotonic() + timeout
    try:
        request = urllib.request.Request(url, data, {"Content-Type": "application/json"})
        try:
            response = _opener(url).open(request, timeout=timeout)
        except urllib.error.HTTPError as error:
            # This error is a response too, and its body says what went wrong.
            response = error
        with response:
            return response.status, _read_body(response, deadline)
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


def _answered_error(url: str, status: int, server_message: Any) -> InputError:
    """Return the error for an answer in which the server reports a failure."""
    remedy = "see the server's log, whose path sfd serve gives as it starts"
    if status == HTTPStatus.GATEWAY_TIMEOUT:
        remedy = f"allow longer: 'sfd serve -- --rest_api_timeout_in_ms=99000', or {remedy}"
    message = f"{url} answered {status}: {_one_line(server_message)}; {remedy}"
    if status == HTTPStatus.NOT_FOUND:
        return NotServed(message)
    if status == HTTPStatus.BAD_REQUEST:
        return Refused(message)
    return InputError(message)


def exchange(url: str, timeout: float, body: Any = None) -> Any:
    """Make one request, and return the JSON object that the server answers, as a dictionary.

    Args:
        url: The whole address, with its scheme and its path.
        timeout: How long to wait for the answer, in seconds.
        body: What to POST as JSON. With None, the request is a GET.
    """
    data = None if body is None else json.dumps(body).encode()
    status, text = _send(url, data, timeout)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError):
        document = None

    # A server that ends a request for taking too long need not say so in JSON.
    if status == HTTPStatus.GATEWAY_TIMEOUT and not isinstance(document, dict):
        document = {"error": "the request took too long"}
    if not isinstance(document, dict):
        raise InputError(
            f"{url} answered {status} with no JSON object; give TF Serving's REST port"
        )
    if status != HTTPStatus.OK or "error" in document:
        raise _answered_error(url, status, document.get("error"))
    return document


def ready_version(model_url: str, timeout: float) -> int | None:
    """Return the highest version of a model that the server has loaded, or None if it has none.

    Args:
        model_url: The model's address, with no version or label after it.
        timeout: How long to wait for the answer, in seconds.
    """
    try:
        statuses = exchange(model_url, timeout)["model_version_status"]
        ready = [int(status["version"]) for status in statuses if status["state"] == "AVAILABLE"]

        # There is nothing to wait for if every version has ended, and one did so with an error.
        errors = [status.get("status", {}).get("error_message") for status in statuses]
        if any(errors) and all(status["state"] == "END" for status in statuses):
            first_error = _one_line(next(filter(None, errors)))
            raise NotLoaded(f"the server cannot load {model_url} ({first_error}); export it again")
        return max(ready, default=None)
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError):
        raise InputError(f"{model_url} gave no model status; give TF Serving's REST port") from None


def _labelled_version(model_url: str, label: str, timeout: float) -> int:
    """Return the version that one of a model's labels stands for."""
    # A model's status ignores a label, but its metadata follow it.
    try:
        metadata = exchange(f"{model_url}/labels/{label}/metadata", timeout)
        return int(metadata["model_spec"]["version"])
    except NotServed:
        raise InputError(
            f"{model_url} has the label {label}, but has unloaded its version, as it does once a "
            "newer one is ready; keep it with model_version_policy in models.config, or move "
            "the label"
        ) from None
    except (Refused, LookupError, TypeError):
        raise InputError(
            f"{model_url} has no label {label}; check version_labels in its models.config"
        ) from None


def _served_versions(model_url: str, timeout: float) -> list[str]:
    """Return the numbers of a model's loaded versions as texts, in rising order."""
    statuses = exchange(model_url, timeout)["model_version_status"]
    served = [str(status.get("version")) for status in statuses if status["state"] == "AVAILABLE"]
    # The server lists them in no order. Of two numbers, the one with fewer digits is the lower.
    return sorted(served, key=lambda version: (len(version), version))


def meant_version(url: str, timeout: float) -> int | None:
    """Return the version that a model's URL stands for, or None if none is loaded yet.

    Args:
        url: The model's address. It may end in /versions/N or /labels/NAME, and otherwise stands
            for the highest version that is loaded. A label whose version is not loaded is refused.
        timeout: How long to wait for each answer, in seconds.
    """
    match = re.fullmatch(r"(.*/v1/models/[^/]+)/(versions|labels)/([^/]+)", url)
    if not match:
        return ready_version(url, timeout)

    # The model is asked first, so that one which is missing or broken is reported as such.
    model_url, kind, name = match.groups()
    newest = ready_version(model_url, timeout)
    if kind == "labels":
        return _labelled_version(model_url, name, timeout)

    # The user may have written the version's number with leading zeros.
    served = _served_versions(model_url, timeout)
    number = name.lstrip("0") or "0"
    if newest is not None and number not in served:
        raise InputError(
            f"{model_url} does not serve version {name}; give one of those it "
            f"serves: {', '.join(served)}"
        )
    return int(name) if newest else newest
