# A METIS momentum microscope:  bandwatch run --config bandwatch.yaml --follow FOLDER
calibration: sed.yaml

axes:
  kx: {min: -1.9, max: 1.9, bins: 96}
  ky: {min: -1.9, max: 1.9, bins: 96}
  energy: {min: -8.0, max: 0.5, bins: 340}

window: {seconds: 60}
refresh: {seconds: 2}

# PLACEHOLDERS for WSe2. Set the symmetry only once the zone's centre lies at k = 0.
bands: {energies: [-1.2, -1.7]}
symmetry: {rotation: 6, mirror: true}
zone: {shape: hexagon, lattice_constant: 3.28}
