# A sed 1.x config for SXP raw files. If you use sed, name your own config instead.
# Channel addresses change between beamtimes: check them with h5ls -r.
core:
  loader: sxp

dataframe:
  daq: DA03
  ubid_offset: 0
  num_trains: 1
  tof_binwidth: 6.875e-12  # seconds
  tof_binning: 1
  columns: {x: dldPosX, y: dldPosY, tof: dldTimeSteps, delay: delayStage}
  channels:
    pulseId: &detector
      format: per_electron
      max_hits: 10000
      index_key: /INSTRUMENT/SXP_TR_XPES/DET/MCP_DETECTOR:output/data/trainId
      dataset_key: /INSTRUMENT/SXP_TR_XPES/DET/MCP_DETECTOR:output/data/starterCounter
    trainId:
      <<: *detector
      dataset_key: /INSTRUMENT/SXP_TR_XPES/DET/MCP_DETECTOR:output/data/masterCounter
    dldPosX:
      <<: *detector
      dataset_key: /INSTRUMENT/SXP_TR_XPES/DET/MCP_DETECTOR:output/data/x
    dldPosY:
      <<: *detector
      dataset_key: /INSTRUMENT/SXP_TR_XPES/DET/MCP_DETECTOR:output/data/y
    dldTimeSteps:
      <<: *detector
      dataset_key: /INSTRUMENT/SXP_TR_XPES/DET/MCP_DETECTOR:output/data/t
    timeStamp:
      format: per_train
      index_key: /INDEX/trainId
      dataset_key: /INDEX/timestamp
      scale: 1000000000  # nanoseconds in a second
    delayStage:
      format: per_train
      index_key: /INDEX/trainId
      dataset_key: /CONTROL/SCS_ILH_LAS/MDL/OPTICALDELAY_PP800/actualPosition/value

# Every number below is a PLACEHOLDER. Replace it with your own calibration.
momentum:
  calibration:
    {kx_scale: 0.001, ky_scale: 0.001, x_center: 1900, y_center: 1900,
     rstart: 0, cstart: 0, rstep: 1, cstep: 1}

energy:
  calibration: {d: 1.1, t0: -1.0e-8, E0: -11.0, energy_scale: kinetic}

delay:
  offsets: {constant: -110.0}
