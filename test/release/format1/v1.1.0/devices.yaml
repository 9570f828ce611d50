# Uses every key that version 1.1.0 added.
format: 1
devices:
  - {unit: utility, host: 127.0.0.1, port: 15020, invert_power: true, own_connection: true}
  - {unit: roof, host: 127.0.0.1, port: 15020, modbus_id: 2, on_exit: hold, rating_kw: 13,
     power_point: 701.W, setpoint_point: 704.WSet, invert_setpoint: true}
  - bus: farm
    host: 127.0.0.1
    port: 15021
    registers:
      power: {address: 0, type: int16, scale: 0.01, not_available: [32767]}
      reactive_power: {address: 1, type: int16, scale: 0.01}
  - unit: battery
    host: 127.0.0.1
    port: 15022
    rating_kw: 5
    on_exit: release
    registers:
      power: {address: 0, type: int32, scale: 0.001, table: input}
      soc: {address: 2, type: uint16, scale: 0.01, table: input}
      take_control: [{address: 100, type: uint16, value: 2}]
      release_control: [{address: 100, type: uint16, value: 0}]
      direction: {address: 101, type: uint16, charge: 1, discharge: 2, idle: 0}
      magnitude: {address: 102, type: uint16, scale: 0.1, percent: true, write_only: true}
      reactive_setpoint: {address: 103, type: int16, scale: 0.01}
      write_function: 6
  - unit: van
    host: 127.0.0.1
    port: 15023
    registers:
      power: {address: 10, type: uint16, scale: -0.001}
      current: {address: 20, type: uint16, phases: 3, volts: 235, min_amps: 6}
      watchdog_s: 60
