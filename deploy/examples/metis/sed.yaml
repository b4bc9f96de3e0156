# A sed 1.x config for METIS raw files. If you use sed, name your own config instead.
core:
  loader: mpes

dataframe:
  tof_binwidth: 4.125e-12  # seconds
  tof_binning: 2
  adc_binning: 4
  columns: {x: X, y: Y, tof: t, adc: ADC, bias: sampleBias}
  jitter_cols: [X, Y, t, ADC]
  channels:
    X: {format: per_electron, dataset_key: Stream_0}
    Y: {format: per_electron, dataset_key: Stream_1}
    t: {format: per_electron, dataset_key: Stream_2}
    ADC: {format: per_electron, dataset_key: Stream_4}
    sampleBias: {format: per_file, dataset_key: "KTOF:Lens:Sample:V"}

# Every number below is a PLACEHOLDER. Replace it with your own calibration.
momentum:
  correction:
    rotation_symmetry: 6
    include_center: true
    feature_points:
      [[206, 343], [306, 343], [356, 256], [306, 169], [206, 169], [156, 256], [256, 256]]
  transformations: {xtrans: 10, ytrans: 10, angle: 0}
  calibration:
    kx_scale: 0.01  # 1/Å a pixel
    ky_scale: 0.01
    x_center: 256
    y_center: 256
    rstart: -256
    cstart: -256
    rstep: 4
    cstep: 4

energy:
  correction: {correction_type: Lorentzian, amplitude: 2.0, gamma: 900, center: [750, 750]}
  calibration: {d: 1.06, t0: 7.7e-7, E0: -48.0, energy_scale: kinetic}

delay:
  adc_range: [1900, 25600]
  p1_key: "@trARPES:DelayStage:p1"
  p2_key: "@trARPES:DelayStage:p2"
  t0_key: "@trARPES:DelayStage:t0"
