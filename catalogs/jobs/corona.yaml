# Two CORONA frames, each with its own control points. Writes out/mosaic.tif.
frames:
  - {image: fore.tif, points: fore.points.csv}
  - {image: aft.tif, points: aft.points}  # from QGIS; the DEM supplies the heights
preset: kh4b
pixel_size: 7
dem: dem.tif
output: {path: out, res: 2}
