# Three overlapping sweeps with control on only one. Ties are found automatically.
frames: [a.tif, b.tif, c.tif]
points: control.csv  # id,image,col,row,lon,lat,z
preset: kh4b
pixel_size: 7
dem: dem.tif
trim: [300, 120, 300, 120]
output: {path: out, hidden: fill, sources: true}
