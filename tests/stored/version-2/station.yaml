version: 2
simulated: {firmware: old, earlier_use: all-channels}
instruments:
  awg: {type: blochscope.drivers.HDAWG, init: {serial: dev8000}}
  digitizer: {type: qcodes.instrument_drivers.AlazarTech.AlazarTechATS9360}
  synth:
    type: qcodes_contrib_drivers.drivers.Holzworth.HS900.HS900
    address: TCPIP0::synth.invalid::inst0::INSTR
  dac: {type: qcodes.instrument_drivers.mock_instruments.DummyInstrument}
wiring:
  qubit_lo: synth.CH1
  readout_lo: synth.CH2
  downconversion_lo: synth.CH3
  pump: none
  awg_start: cable
  digitizer_channels: A
  trigger_level: 0.8 V
  marker_delay: 0.5 ns
  modulated: [qubit_lo]
limits:
  downconversion_lo_power: 15 dBm
  downconversion_lo_frequency: [6 GHz, 7 GHz]
