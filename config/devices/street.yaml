# The units and meters of street_noon and street_evening as SunSpec devices, with one gateway in each
# house. All are on loopback, so this serves them:
#   dal-dispatch emulate street_noon --devices config/devices/street.yaml --power-flow --from-now
format: 1

devices:
  # head
  - {unit: pv_a, host: 127.0.0.1, port: 15030, modbus_id: 1}
  - {unit: bat_a, host: 127.0.0.1, port: 15030, modbus_id: 2}
  - {unit: ev_a, host: 127.0.0.1, port: 15030, modbus_id: 3}
  - {bus: a, net: true, host: 127.0.0.1, port: 15030, modbus_id: 4}
  - {unit: utility, host: 127.0.0.1, port: 15030, modbus_id: 5}
  # mid
  - {unit: pv_b, host: 127.0.0.1, port: 15031, modbus_id: 1}
  - {unit: bat_b, host: 127.0.0.1, port: 15031, modbus_id: 2}
  - {unit: ev_b, host: 127.0.0.1, port: 15031, modbus_id: 3}
  - {bus: b, net: true, host: 127.0.0.1, port: 15031, modbus_id: 4}
  # tail
  - {unit: pv_c, host: 127.0.0.1, port: 15032, modbus_id: 1}
  - {unit: bat_c, host: 127.0.0.1, port: 15032, modbus_id: 2}
  - {unit: ev_c, host: 127.0.0.1, port: 15032, modbus_id: 3}
  - {bus: c, net: true, host: 127.0.0.1, port: 15032, modbus_id: 4}
