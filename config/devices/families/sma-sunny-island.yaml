# SMA Sunny Island battery inverters. NOT TRIED ON HARDWARE: run `dal-dispatch commission` first.
# Registers as in SMA's Modbus profile, taken from evcc's template sma-si-modbus
# (https://github.com/evcc-io/evcc).
#
# On the inverter, switch on the Modbus TCP server. Then give its external active power set point
# a timeout and a fallback. If that timeout is not 60 s, put it in your map as watchdog_s.
modbus_id: 3
registers:
  power: {address: 30775, type: int32, scale: 0.001, table: input}  # GridMs.TotW
  soc: {address: 30845, type: uint32, scale: 0.01}  # Bat.ChaStt
  voltage: {address: 30783, type: uint32, scale: 0.01, table: input}  # GridMs.PhV.phsA
  setpoint: {address: 40149, type: int32, scale: 0.001, write_only: true}  # WSpt
  take_control:
    - {address: 40151, type: uint32, value: 802, write_only: true}  # WCtlComAct: active
  release_control:
    - {address: 40151, type: uint32, value: 803, write_only: true}  # inactive
  watchdog_s: 60
