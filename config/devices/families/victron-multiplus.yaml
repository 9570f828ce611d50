# A single-phase Victron MultiPlus or Quattro behind a GX device. NOT TRIED ON HARDWARE: run
# `dal-dispatch commission` first.
# Registers from Victron's attributes.csv (https://github.com/victronenergy/dbus_modbustcp) and its
# page "ESS mode 2 and 3".
#
# On the GX device, switch on Modbus TCP and set the ESS mode to "External control". The list of
# Modbus services there shows the modbus_id of com.victronenergy.vebus; 227 is a Cerbo GX's.
# The set point holds at the AC input, so loads on the AC output count towards the unit's power.
modbus_id: 227
registers:
  # Victron counts power that is drawn from the network as positive.
  power: {address: 12, type: int16, scale: -0.01}  # /Ac/ActiveIn/L1/P
  soc: {address: 30, type: uint16, scale: 0.001}  # /Soc
  voltage: {address: 3, type: uint16, scale: 0.1}  # /Ac/ActiveIn/L1/V
  setpoint: {address: 37, type: int16, scale: -0.001}  # /Hub4/L1/AcPowerSetpoint
  watchdog_s: 60  # after which it neither charges nor discharges
