"""From the failures of storage clients to errors that a user can act on."""

import errno
import os

from pano_ops.io.paths import StorageError, StorageUnavailable


def explained(path: object, error: BaseException) -> Exception:
    """The clients' own words are left out, since they may quote a signed address or a key's name."""
    chain = [error]
    while (cause := chain[-1].__cause__) and cause not in chain:
        chain.append(cause)
    root, kinds = chain[-1], {type(link).__name__ for link in chain}
    response = getattr(root, "response", None)
    response = response if isinstance(response, dict) else {}
    code = response.get("Error", {}).get("Code")
    status = response.get("ResponseMetadata", {}).get("HTTPStatusCode") or getattr(root, "status", None)
    if kinds & {
        "NoCredentialsError",
        "PartialCredentialsError",
        "ProfileNotFound",
        "UnauthorizedSSOTokenError",
    }:
        return StorageError(
            f"{path}: no credentials were found. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY or "
            "AWS_PROFILE, or AWS_NO_SIGN_REQUEST=YES for a public bucket."
        )
    if code in ("NoSuchBucket", "InvalidBucketName") or "ParamValidationError" in kinds:
        return StorageError(
            f"{path}: there is no such bucket. Create it, or check its name and the endpoint."
        )
    if status == 404 or (status is None and isinstance(root, FileNotFoundError | NotADirectoryError)):
        return FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    if status in (401, 403) or isinstance(error, PermissionError):
        return StorageError(f"{path}: access is denied. Check the credentials, and what they may do there.")
    if "FileExpired" in kinds or status == 412:
        return StorageUnavailable(f"{path}: was replaced while it was being read. Try again.")
    if "range requests" in str(root):
        return StorageError(f"{path}: its server does not send parts of files. Download the file first.")
    if (
        isinstance(status, int)
        and 300 <= status < 500
        and status not in (408, 429)
        and code != "RequestTimeout"
    ):
        return StorageError(
            f"{path}: the storage refused the request (HTTP {status}). Check the endpoint and region."
        )
    sign = f"HTTP {status}" if status else type(root).__name__
    return StorageUnavailable(
        f"{path}: the storage is unreachable or failing ({sign}). "
        "Check the network and the endpoint, and try again."
    )
