"""The Prefect server that a command records on: checked if the user names one, and started if not."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from itertools import takewhile
from typing import Any
from urllib.parse import urlsplit

from pano_ops.errors import InputError, listing

from .. import console, prefect_setup
from . import temporary_server

_CONNECT_S, _ANSWER_S = 3.0, 10.0  # Prefect tries to connect four times
# What most jobs load on their way, and this process has time for while the server starts.
_NEEDED_LATER = (
    "pano_ops.raster.scaling",
    "numba.core.registry",
    "cv2",
    "scipy.ndimage",
    "scipy.spatial",
    "scipy.sparse.linalg",
    "scipy.fft",
    "shapely",
    "pyogrio",
    "pystac",
)


def expect() -> None:
    """Has the temporary server load from now on, in case it is needed. Nothing is written yet."""
    if not os.environ.get("PREFECT_API_URL"):
        temporary_server.loading()


@contextmanager
def serving(meanwhile: Callable[[], object] = tuple, *, may_be_temporary: bool = True) -> Iterator[None]:
    """Flows may be imported and run within. A server that fails, now or later, is an ``InputError``.

    ``meanwhile`` is called while a temporary server starts.
    """
    prefect_setup.quieten()
    settings = _settings()
    is_named = temporary_server.is_another(settings.api.url)
    if is_named:
        temporary_server.forgo()
        _check(settings)
    elif may_be_temporary and settings.server.ephemeral.enabled:
        _start_temporary(settings, meanwhile)
    else:
        raise InputError(
            "no Prefect server is named. Start one with `prefect server start`, and set PREFECT_API_URL."
        )
    import httpx

    try:
        yield
    except (httpx.HTTPError, RuntimeError) as error:
        if is_named:
            if isinstance(error, httpx.HTTPError) and str(error.request.url).startswith(settings.api.url):
                raise _unusable(settings, error) from None
            _check(settings)  # Prefect hides some failures of its server in errors of no special type
        raise


def _settings() -> Any:
    from pydantic import ValidationError

    try:
        from prefect.settings import get_current_settings

        return get_current_settings()
    except ValidationError as error:
        names = listing(".".join(map(str, problem["loc"])) for problem in error.errors())
        cause = f"it cannot use the value of {names or 'one'}"
    except (ValueError, OSError):  # their text may quote a line with a key in it
        cause = "they cannot be read"
    raise InputError(
        f"Prefect's settings are wrong: {cause}. Check the PREFECT_ variables, and profiles.toml in "
        f"{os.environ.get('PREFECT_HOME', '~/.prefect')}."
    )


def _check(settings: Any) -> None:
    import httpx
    from prefect.client.orchestration import get_client
    from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, temporary_settings

    waits = {"timeout": httpx.Timeout(_ANSWER_S, connect=_CONNECT_S)}
    try:
        with (
            temporary_settings({PREFECT_CLIENT_MAX_RETRIES: 0}),
            get_client(httpx_settings=waits, sync_client=True) as client,
        ):
            client.read_flows(limit=1)  # unlike the health check, this needs the key
            client.raise_for_api_version_mismatch()
    except Exception as error:  # the answer may be anything
        raise _unusable(settings, error) from None


def _unusable(settings: Any, error: BaseException) -> InputError:
    """The error's own text is never shown: it holds the whole URL, and whatever the server echoes."""
    import ssl

    import httpx

    causes = [error]
    while (cause := causes[-1].__cause__ or causes[-1].__context__) and cause not in causes:
        causes.append(cause)
    status = error.response.status_code if isinstance(error, httpx.HTTPStatusError) else 0
    if status in (401, 403):
        # Prefect sends only the first of these.
        held = {"PREFECT_API_AUTH_STRING": settings.api.auth_string, "PREFECT_API_KEY": settings.api.key}
        sent = next((name for name, value in held.items() if value), None)
        why = (
            f"the server refuses {_with_origin(sent)}. Give the right one"
            if sent
            else "the server wants a key. Set PREFECT_API_AUTH_STRING, or for Prefect Cloud PREFECT_API_KEY"
        )
    elif status >= 500 or status == 429:
        why = f"the server is failing (HTTP {status}). Try again later"
    elif isinstance(error, httpx.InvalidURL | httpx.UnsupportedProtocol):
        why = "it is not a URL. Write it like http://127.0.0.1:4200/api"
    elif any(isinstance(cause, ssl.SSLError) for cause in causes):
        why = "no secure connection can be made. Check http or https, and PREFECT_API_SSL_CERT_FILE"
    elif isinstance(error, httpx.TransportError):
        why = "no Prefect server answers there. Start it, or correct the address"
    else:
        why = "what answers there is not the API of Prefect 3. Check the address; a server's ends in /api"
    name = "PREFECT_API_URL"
    undo = f"unset {name}" if name in os.environ else f"prefect config unset {name}"
    return InputError(
        f"{_with_origin(name)}{_address(settings.api.url)}: {why}. "
        f"After `{undo}`, `pano run` needs no server."
    )


def _with_origin(name: str) -> str:
    from prefect.context import get_settings_context

    if name in os.environ:
        return name
    profile = get_settings_context().profile
    if any(setting.name == name for setting in profile.settings):
        return f"{name} of the Prefect profile {profile.name!r}"
    return f"{name} of this folder's .env, prefect.toml or pyproject.toml"


def _address(url: str) -> str:
    """Only the host and port, and not even those where a password could be taken for them."""
    with suppress(ValueError):
        if "@" not in url and (parts := urlsplit(url)).scheme in ("http", "https"):
            return f" ({parts.netloc})"
    return ""


def _start_temporary(settings: Any, meanwhile: Callable[[], object]) -> None:
    server, database = temporary_server.loading(), settings.home / "prefect.db"
    if server.url:
        return
    console.complain("Starting Prefect")
    with prefect_setup.starting_alone(settings.home):
        is_new = not database.exists()
        try:
            server.open()
            meanwhile()
            for name in takewhile(lambda _: server.is_starting(), _NEEDED_LATER):
                import_module(name)
            if not server.wait(settings.server.ephemeral.startup_timeout_seconds):
                raise InputError(
                    f"Prefect's temporary server does not start. Its records, {database}, may be damaged, "
                    "read-only or from a newer Prefect. Move them away, or set PREFECT_HOME to another "
                    "folder."
                )
        except BaseException:
            server.stop()
            if is_new:  # half made, it could stop every later start
                for suffix in ("", "-wal", "-shm"):
                    database.with_name(database.name + suffix).unlink(missing_ok=True)
            raise
    _name_everywhere(str(server.url))


def _name_everywhere(url: str) -> None:
    """Prefect's own threads read its global settings. Programs that we start are not to see it."""
    from prefect.context import refresh_global_settings_context

    os.environ["PREFECT_API_URL"] = url
    try:
        refresh_global_settings_context()
    finally:
        del os.environ["PREFECT_API_URL"]
