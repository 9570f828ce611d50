# The battery of a Sungrow SH hybrid inverter. NOT TRIED ON HARDWARE: run `dal-dispatch commission`
# first.
# Registers from evcc's template sungrow-hybrid (https://github.com/evcc-io/evcc) and from
# https://github.com/mkaiser/Sungrow-SHx-Inverter-Modbus-Home-Assistant. Sungrow's own list numbers
# them one higher. Old firmware lacks the signed battery power.
#
# These registers have no timer: the battery keeps its last set point if the bridge dies.
#
# Sungrow's list gives the magnitude of the SH RT models in percent, but users measure watts. If
# `commission` finds the scale wrong, give the device a rating_kw, and add to its registers
#   magnitude: {scale: 1, percent: true}
guard_flash: true
registers:
  write_function: 6
  power: {address: 5213, type: int32, scale: 0.001, word_order: little, table: input}
  soc: {address: 13022, type: uint16, scale: 0.001, table: input}
  take_control:
    - {address: 13049, type: uint16, value: 2}  # EMS mode: forced
  direction: {address: 13050, type: uint16, charge: 0xAA, discharge: 0xBB, idle: 0xCC}
  magnitude: {address: 13051, type: uint16, scale: 0.001}
  release_control:
    - {address: 13049, type: uint16, value: 0}  # self-consumption
