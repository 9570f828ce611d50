# The first battery of a SolarEdge hybrid inverter. NOT TRIED ON HARDWARE: run
# `dal-dispatch commission` first.
# Registers from evcc's template solaredge-hybrid (https://github.com/evcc-io/evcc) and from
# https://github.com/WillCodeForCats/solaredge-modbus-multi.
#
# On the inverter, switch on Modbus TCP. To charge from the grid, its AC charge policy must allow
# that. When the timer runs out, it goes to its storage default mode.
port: 1502
guard_flash: true
reversion_s: 900  # These registers are stored in flash, so they are repeated rarely.
registers:
  write_function: 6
  power:
    {address: 0xE174, type: float32, scale: -0.001, word_order: little, not_available: 0xFF7FFFFF}
  soc: {address: 0xE184, type: float32, scale: 0.01, word_order: little, not_available: 0xFF7FFFFF}
  take_control:
    - {address: 0xE004, type: uint16, value: 4}  # storage control mode: remote control
  reversion_time: {address: 0xE00B, type: uint32, word_order: little}
  # Charge from solar power and the grid; discharge to maximize export; off.
  direction: {address: 0xE00D, type: uint16, charge: 3, discharge: 4, idle: 0}
  charge_magnitude: {address: 0xE00E, type: float32, scale: 0.001, word_order: little}
  discharge_magnitude: {address: 0xE010, type: float32, scale: 0.001, word_order: little}
  # Some firmware turns a limit of 0 into 5,000 W (https://github.com/springfall2008/batpred/issues/181).
  min_magnitude_kw: 0.001
  release_control:
    - {address: 0xE004, type: uint16, value: 1}  # maximize self-consumption
