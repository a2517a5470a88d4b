# iZugar MKX22, as measured by Paul Bourke and tabulated in the R package hemispheR.
polynomial: [0.6622, -0.0163, 0.0029, -0.0169]
fov_deg: 220
