# Numbered stills from a mirror that `pano calibrate mirror` has measured.
footage: frames/*.png
fps: 15
camera: mirror.json
output:
  - {path: out/sides.mp4, view: sides, distance: 1.5, extent: 3x2, size: 1440x240, origin: [180, 0]}
  - {path: out/top/%05d.png, view: top, distance: 2, extent: 4x4, size: 480x480}
