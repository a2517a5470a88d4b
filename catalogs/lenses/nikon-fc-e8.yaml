# Nikon FC-E8 converter, as measured by Pekin and Macfarlane (2009) and tabulated in the R package hemispheR.
polynomial: [0.674817, 0.002018, -0.016487]
fov_deg: 183
