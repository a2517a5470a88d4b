"""Install the checkout into this Python, with uv where that works, else with pip.

That is all of requirements.lock; or with --runtime, only what the program itself needs, at those versions.
"""

import ast
import compileall
import os
import subprocess
import sys

LOCK = "requirements.lock"
IS_RUNTIME = "--runtime" in sys.argv[1:]
PIP = [sys.executable, "-m", "pip"]
# uv reads none of pip's settings. Each has a variable, and a separator for several values.
UV_SETTINGS = {
    "index-url": ("UV_DEFAULT_INDEX", None),
    "extra-index-url": ("UV_EXTRA_INDEX_URL", " "),
    "find-links": ("UV_FIND_LINKS", ","),
    "trusted-host": ("UV_INSECURE_HOST", " "),
    "constraint": ("UV_CONSTRAINT", " "),
    "cert": ("SSL_CERT_FILE", None),
    "client-cert": ("SSL_CLIENT_CERT", None),
    "proxy": ("ALL_PROXY", None),
}


def pip_settings() -> dict[str, str]:
    listed = subprocess.check_output([*PIP, "config", "list"], text=True)
    pairs = [line.partition("=")[::2] for line in listed.splitlines()]
    return {
        key.removeprefix(section): ast.literal_eval(value)
        for section in ("global.", "install.", ":env:.")  # the later overrule the earlier
        for key, value in pairs
        if key.startswith(section)
    }


def uv_environment() -> dict[str, str]:
    settings = pip_settings()
    environment = os.environ | {"UV_INDEX_STRATEGY": "unsafe-best-match"}  # all indexes, as pip does
    for key, (variable, separator) in UV_SETTINGS.items():
        if value := settings.get(key):
            environment[variable] = separator.join(value.split()) if separator else value
    return environment


def install_with_uv() -> bool:
    if "no-index" in pip_settings() or subprocess.call(
        [*PIP, "install", "--quiet", "--constraint", LOCK, "uv"]
    ):
        return False
    command = [sys.executable, "-m", "uv", "pip", "install", "--quiet", "--python", sys.executable]
    # Compiling every module takes longer than installing them, and one run imports few.
    wanted = ["--constraint", LOCK] if IS_RUNTIME else ["--compile-bytecode", "-r", LOCK]
    return subprocess.call([*command, *wanted, "-e", "."], env=uv_environment()) == 0


def install_with_pip() -> bool:
    steps = [["--constraint", LOCK, "-e", "."]] if IS_RUNTIME else [["-r", LOCK], ["--no-deps", "-e", "."]]
    return all(subprocess.call([*PIP, "install", "--quiet", *step]) == 0 for step in steps)


if __name__ == "__main__":
    if not (install_with_uv() or install_with_pip()):
        sys.exit(f"{LOCK} could not be installed; pip says why above.")
    # An editable install is not compiled, and with PYTHONDONTWRITEBYTECODE it never would be.
    for folder in ("pano_ops", "flows"):
        compileall.compile_dir(folder, quiet=1)
