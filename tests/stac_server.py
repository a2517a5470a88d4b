"""A real STAC API server on loopback, rustac's, behind a proxy that counts and spoils its requests."""

import json
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import rasterio
from proxy import Proxy
from rasterio.warp import transform_bounds

from pano_ops.io.paths import located

_START_S = 60
_GEOTIFF = "image/tiff; application=geotiff; profile=cloud-optimized"


def box_of(raster):
    with rasterio.open(raster) as file:
        return transform_bounds(file.crs, "EPSG:4326", *file.bounds)


def item(name, collection, box, assets, *, cloud=None, day="2021-06-12"):
    """``assets`` are links by their keys."""
    west, south, east, north = box
    ring = [[west, south], [east, south], [east, north], [west, north], [west, south]]
    return {
        "type": "Feature",
        "stac_version": "1.0.0",
        "id": name,
        "collection": collection,
        "bbox": list(box),
        "geometry": {"type": "Polygon", "coordinates": [ring]},
        "properties": {"datetime": f"{day}T00:00:00Z"} | ({} if cloud is None else {"eo:cloud_cover": cloud}),
        "assets": {
            key: {"href": str(link), "type": _GEOTIFF, "roles": ["data"]} for key, link in assets.items()
        },
        "links": [],
    }


def uploaded(file, url):
    located(url).put(file)
    return url


@contextmanager
def stac_api(folder, items):
    """Yields the proxy, whose ``url`` is the API's root."""
    listed = folder / "served.json"
    listed.write_text(json.dumps({"type": "FeatureCollection", "features": items}))
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with Proxy(f"http://127.0.0.1:{port}") as proxy, (folder / "server.log").open("wb") as log:
        command = [Path(sys.executable).with_name("rustac"), "serve", listed, "--create-collections"]
        command += ["--use-duckdb", "false", "--addr", proxy.url, "--bind", f"127.0.0.1:{port}"]
        server = subprocess.Popen(command, stdout=log, stderr=log)
        try:
            deadline = time.monotonic() + _START_S
            while not _listens(port):
                if server.poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError(f"rustac did not start:\n{(folder / 'server.log').read_text()}")
                time.sleep(0.02)
            yield proxy
        finally:
            server.kill()
            server.wait()


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
