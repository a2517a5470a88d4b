# Survey frames whose lens and poses are known, in orthority's formats.
frames: [0182.tif, 0184.tif, 0251.tif, 0253.tif]
camera: interior.yaml
poses: poses.csv
dem: dem.tif
output: {path: out, resampling: cubic}
