format: 1
signed: false
subsystem: farm
surroundings:
  line_numbers: [3]
  ports:
  - {line: 1, bus: barn, far_bus: market, is_from_end: false, max_kw: 50.0, neighbour: town}
  - {line: 2, bus: field, far_bus: pcc, is_from_end: false, max_kw: 40.0, neighbour: town}
  - {line: 4, bus: field, far_bus: mill, is_from_end: true, max_kw: 70.0, neighbour: works}
  subsystems: [town, farm, works]
  links:
  - [farm, town]
  - [farm, works]
  - [town, works]
  scale: {power_kw: 94.0, price: 0.14}
  fingerprint: 36ae03932f2ab834
