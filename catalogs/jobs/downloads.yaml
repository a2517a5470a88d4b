# USGS downloads as they come, with no points. Writes out/mosaic.tif and out/report.html.
frames: downloads/*.tgz
metadata: export.csv       # from EarthExplorer
reference: sentinel2.tif   # any georeferenced image of the place
dem: dem.tif
