# A growing archive in object storage. Each scan has its STEM.points.csv or STEM.camera.json beside it.
frames: "s3://film/corona/*.tif"
preset: kh4b
pixel_size: 7
dem: s3://film/srtm
output: {path: "s3://maps/corona", crs: "EPSG:32638", res: 2, compress: zstd, sheet: 16384}
