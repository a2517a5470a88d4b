# A scene with RPCs, corrected by a few control points, over a folder of SRTM tiles.
frames:
  - {image: scene.tif, points: control.csv}
model: rpc
dem: srtm
dem_heights: egm96
ingest: false
output: {path: scene_ortho.tif, compress: zstd}
