# A sed 1.x config for HEXTOF raw files. If you use sed, name your own config instead.
# Channel addresses change between beamtimes: check them with h5ls -r.
core:
  loader: flash

dataframe:
  ubid_offset: 5
  split_sector_id_from_dld_time: true
  sector_id_reserved_bits: 3
  sector_delays: [0, 0, 0, 0, 0, 0, 0, 0]  # PLACEHOLDER, in steps
  tof_binwidth: 2.0576132e-11  # seconds
  tof_binning: 8
  columns:
    {x: dldPosX, y: dldPosY, tof: dldTimeSteps, delay: delayStage, sector_id: dldSectorID}
  channels:
    dldPosY: &detector
      format: per_electron
      index_key: /uncategorised/FLASH.EXP/HEXTOF.DAQ/DLD1/index
      dataset_key: /uncategorised/FLASH.EXP/HEXTOF.DAQ/DLD1/value
      slice: 0
    dldPosX: {<<: *detector, slice: 1}
    pulseId: {<<: *detector, slice: 2}
    dldTimeSteps: {<<: *detector, slice: 3}
    dldAux:
      <<: *detector
      format: per_train
      slice: 4
      sub_channels:
        sampleBias: {slice: 0}
        tofVoltage: {slice: 1}
        sampleTemperature: {slice: 5}
    timeStamp:
      format: per_train
      index_key: /uncategorised/FLASH.DIAG/TIMINGINFO/TIME1.BUNCH_FIRST_INDEX.1/index
      dataset_key: /uncategorised/FLASH.DIAG/TIMINGINFO/TIME1.BUNCH_FIRST_INDEX.1/time
    delayStage:
      format: per_train
      index_key: /zraw/FLASH.SYNC/LASER.LOCK.EXP/F1.PG.OSC/FMC0.MD22.1.ENCODER_POSITION.RD/dGroup/index
      dataset_key: /zraw/FLASH.SYNC/LASER.LOCK.EXP/F1.PG.OSC/FMC0.MD22.1.ENCODER_POSITION.RD/dGroup/value

# Every number below is a PLACEHOLDER. Replace it with your own calibration.
momentum:
  calibration:
    {kx_scale: 0.005, ky_scale: 0.005, x_center: 680, y_center: 670,
     rstart: 0, cstart: 0, rstep: 1, cstep: 1}

energy:
  calibration: {d: 2.7, t0: 3.6e-8, E0: -60.0, energy_scale: kinetic}
  offsets:
    columns:
      tofVoltage: {weight: -1}

delay:
  offsets: {constant: -1463.0, flip_delay_axis: true}
