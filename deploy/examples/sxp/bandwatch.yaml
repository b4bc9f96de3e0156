# SXP at the European XFEL:  bandwatch run --config bandwatch.yaml --follow FOLDER
calibration: sed.yaml

# A free-electron laser gives few electrons a second, so bins are coarse and windows long.
axes:
  kx: {min: -2.0, max: 2.0, bins: 48}
  ky: {min: -2.0, max: 2.0, bins: 48}
  energy: {min: -12.0, max: 2.0, bins: 140}
  # For a pump-probe scan, once delay.offsets in sed.yaml puts time zero at 0:
  # delay: {min: -1.0, max: 3.0, bins: 16}

window: {seconds: 900}
refresh: {seconds: 30}

# A PLACEHOLDER. Give your bands' rough energies, or a calculation as {seed: theory.h5}.
bands: {count: 1}
