"""Tile services as a reference: XYZ templates, WMTS and WMS, read by GDAL's drivers."""
