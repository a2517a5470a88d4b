name: HEXAGON KH-9 panoramic camera, missions 1201 and up
focal_mm: 1524
height_km: [140, 220]
tilt_deg: 10
