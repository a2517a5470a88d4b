"""An XYZ, WMTS and WMS server on loopback, which cuts its tiles from a georeferenced image."""

import io
import math
import re
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import parse_qsl, urlsplit

import numpy as np
import PIL.Image
import rasterio
from rasterio.transform import from_bounds
from rasterio.warp import Resampling, reproject, transform_bounds

KEY = "s3cr3t-k3y"
HALF_M = math.pi * 6_378_137


class MatrixSet(NamedTuple):
    crs: str
    left: float
    top: float
    span: float
    cells: list

    def bounds(self, zoom, col, row):
        side = 256 * self.cells[zoom]
        left, top = self.left + col * side, self.top - row * side
        return left, top - side, left + side, top


MERCATOR = MatrixSet("EPSG:3857", -HALF_M, HALF_M, 2 * HALF_M, [HALF_M / 128 / 2**z for z in range(23)])


class Asked(NamedTuple):
    """A tile or a map. A WMS has no ``zoom``."""

    zoom: int | None
    crs: str
    bounds: tuple


class TileServer(ThreadingHTTPServer):
    """``spoil`` may answer in place of a tile, with a status and a body. Every request needs the key."""

    def __init__(self, image, *, zooms=range(23), layers=("ortho",), matrices=MERCATOR, tile_px=256):
        super().__init__(("127.0.0.1", 0), _Handler)
        with rasterio.open(image) as file:
            self.values, self.crs, self.transform = file.read(1), file.crs, file.transform
            self.bounds = file.bounds
        self.zooms, self.layers, self.matrices, self.tile_px = zooms, layers, matrices, tile_px
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.template = f"{self.url}/xyz/{{z}}/{{x}}/{{y}}.png?key={KEY}"
        self.asked, self.capabilities, self.spoil = [], 0, lambda asked: None
        self.spare_set = False

    def answer(self, path, query):
        if KEY not in (query.get("KEY"), path.split("/")[1]):
            return 403, f"{path} {query} is not allowed".encode()
        if path.endswith("Capabilities.xml") or query.get("REQUEST") == "GetCapabilities":
            self.capabilities += 1
            is_wms = query.get("SERVICE") == "WMS"
            return 200, (self._wms(query["VERSION"]) if is_wms else self._wmts(".xml" in path)).encode()
        if query.get("REQUEST") == "GetMap":
            crs, box = query.get("SRS") or query["CRS"], tuple(map(float, query["BBOX"].split(",")))
            box = (box[1], box[0], box[3], box[2]) if query.get("CRS") == "EPSG:4326" else box
            size = int(query["WIDTH"]), int(query["HEIGHT"])
            return self._draw(Asked(None, crs, box), size, query["FORMAT"], query["LAYERS"])
        if query.get("REQUEST") == "GetTile":
            layer, kind = query["LAYER"], query["FORMAT"]
            zoom, col, row = (int(query[name]) for name in ("TILEMATRIX", "TILECOL", "TILEROW"))
        elif found := re.search(r"/(\w+)/(\d+)/(\d+)/(\d+)\.(\w+)$", path):
            layer, kind, (zoom, col, row) = found[1], found[5], map(int, found.groups()[1:4])
            row = 2**zoom - 1 - row if layer == "tms" else row
        else:
            return 404, b"no such page"
        asked = Asked(zoom, self.matrices.crs, self.matrices.bounds(zoom, col, row))
        return self._draw(asked, (self.tile_px,) * 2, kind, layer)

    def _draw(self, asked, size, kind, layer):
        self.asked.append(asked)
        if spoilt := self.spoil(asked):
            return spoilt
        if asked.zoom is not None and asked.zoom not in self.zooms:
            return 404, b"no such zoom"
        plane, place = np.zeros(size[::-1], "u1"), from_bounds(*asked.bounds, *size)
        source = {"src_transform": self.transform, "src_crs": self.crs, "src_nodata": 0}
        # Left to itself, the warper takes its scale from the part of the image that a tile covers.
        left, _, right, _ = transform_bounds(asked.crs, self.crs, *asked.bounds)
        scale = min(size[0] * self.transform.a / abs(right - left), 1)
        how = {"resampling": Resampling.bilinear, "XSCALE": scale, "YSCALE": scale}
        reproject(self.values, plane, dst_transform=place, dst_crs=asked.crs, **source, **how)
        if asked.zoom is not None and not plane.any():
            return 404, b"no such tile"
        shown, content = 255 - plane if layer == "negative" else plane, io.BytesIO()
        if "png" in kind:
            alpha = np.where(plane, 255, 0).astype("u1")
            PIL.Image.fromarray(np.dstack([shown] * 3 + [alpha])).save(content, "PNG", compress_level=1)
        else:
            PIL.Image.fromarray(np.where(plane, shown, 255).astype("u1")).save(content, "JPEG", quality=92)
        return 200, content.getvalue()

    def _wmts(self, is_restful):
        crs, left, top, span, cells = self.matrices
        west, south, east, north = transform_bounds(self.crs, "EPSG:4326", *self.bounds)
        sets = ("own", "spare")[: 1 + self.spare_set]
        links = "".join(
            f"<TileMatrixSetLink><TileMatrixSet>{name}</TileMatrixSet>{self._limits()}</TileMatrixSetLink>"
            for name in sets
        )
        layers = "".join(
            f"""<Layer><ows:Identifier>{name}</ows:Identifier>
            <ows:WGS84BoundingBox><ows:LowerCorner>{west} {south}</ows:LowerCorner>
            <ows:UpperCorner>{east} {north}</ows:UpperCorner></ows:WGS84BoundingBox>
            <Style isDefault="true"><ows:Identifier>plain</ows:Identifier></Style><Format>image/png</Format>
            {links}"""
            + is_restful
            * f"""<ResourceURL format="image/png" resourceType="tile"
            template="{self.url}/{KEY}/{name}/{{TileMatrix}}/{{TileCol}}/{{TileRow}}.png"/>"""
            + "</Layer>"
            for name in self.layers
        )
        matrices = "".join(
            f"""<TileMatrix><ows:Identifier>{zoom}</ows:Identifier>
            <ScaleDenominator>{cell / 0.00028}</ScaleDenominator><TopLeftCorner>{left} {top}</TopLeftCorner>
            <TileWidth>256</TileWidth><TileHeight>256</TileHeight>
            <MatrixWidth>{(count := math.ceil(span / cell / 256))}</MatrixWidth>
            <MatrixHeight>{count}</MatrixHeight></TileMatrix>"""
            for zoom, cell in enumerate(cells)
        )
        matrix_sets = "".join(
            f"""<TileMatrixSet><ows:Identifier>{name}</ows:Identifier>
            <ows:SupportedCRS>urn:ogc:def:crs:{crs.replace(":", "::")}</ows:SupportedCRS>
            {matrices}</TileMatrixSet>"""
            for name in sets
        )
        return f"""<?xml version="1.0"?><Capabilities xmlns="http://www.opengis.net/wmts/1.0" version="1.0.0"
            xmlns:ows="http://www.opengis.net/ows/1.1" xmlns:xlink="http://www.w3.org/1999/xlink">
            <ows:OperationsMetadata><ows:Operation name="GetTile"><ows:DCP><ows:HTTP>
            <ows:Get xlink:href="{self.url}/ows?key={KEY}"/>
            </ows:HTTP></ows:DCP></ows:Operation></ows:OperationsMetadata>
            <Contents>{layers}{matrix_sets}</Contents></Capabilities>"""

    def _limits(self):
        """As national services do, it states them for neither the coarsest levels nor those it lacks."""
        crs, left, top, _, cells = self.matrices
        west, south, east, north = transform_bounds(self.crs, crs, *self.bounds)
        spans = {"MinTileCol": west - left, "MaxTileCol": east - left}
        spans |= {"MinTileRow": top - north, "MaxTileRow": top - south}
        limits = "".join(
            f"<TileMatrixLimits><TileMatrix>{zoom}</TileMatrix>"
            + "".join(f"<{tag}>{int(span / cell / 256)}</{tag}>" for tag, span in spans.items())
            + "</TileMatrixLimits>"
            for zoom, cell in enumerate(cells)
            if zoom > 1 and zoom in self.zooms
        )
        return f"<TileMatrixSetLimits>{limits}</TileMatrixSetLimits>"

    def _wms(self, version):
        """As behind a proxy, it claims an address that does not work."""
        root, tag = ("WMS_Capabilities", "CRS") if version == "1.3.0" else ("WMT_MS_Capabilities", "SRS")
        boxes = ""
        for crs in (self.crs.to_string(), "EPSG:4326", "EPSG:3857"):
            box = transform_bounds(self.crs, crs, *self.bounds)
            box = (box[1], box[0], box[3], box[2]) if (tag, crs) == ("CRS", "EPSG:4326") else box
            boxes += '<BoundingBox {}="{}" minx="{}" miny="{}" maxx="{}" maxy="{}"/>'.format(tag, crs, *box)
        layers = "".join(
            f"<Layer><Name>{one}</Name><Title>A map</Title>{boxes}</Layer>" for one in self.layers
        )
        return f"""<?xml version="1.0"?><{root} version="{version}" xmlns:xlink="http://www.w3.org/1999/xlink">
            <Capability><Request><GetMap><Format>image/png</Format><DCPType><HTTP><Get>
            <OnlineResource xlink:href="{self.url}/inside?"/></Get></HTTP></DCPType></GetMap></Request>
            <Layer><Title>All</Title>{layers}</Layer></Capability></{root}>"""


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        address = urlsplit(self.path)
        query = {name.upper(): value for name, value in parse_qsl(address.query)}
        status, body = self.server.answer(address.path, query)
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *arguments):
        """Tests look for the key in all that is printed."""


@contextmanager
def serving(image, **settings):
    with TileServer(image, **settings) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
