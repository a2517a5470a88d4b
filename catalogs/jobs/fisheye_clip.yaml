# A clip from a ceiling fisheye: a panorama of the room, and a plan of the floor 2.8 m below.
footage: clip.mp4
fisheye: {lens: equidistant, fov: 190}
output:
  - {path: out/panorama.mp4, view: cylindrical, mount: ceiling}
  - {path: out/floor.zarr, view: top, distance: 2.8, extent: 6x6, size: 600x600}
