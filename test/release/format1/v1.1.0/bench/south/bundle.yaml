format: 1
signed: true
subsystem: south
surroundings:
  line_numbers: []
  ports:
  - {line: 1, bus: farm, far_bus: lv, is_from_end: false, max_kw: .inf, neighbour: north,
    branch: null, is_fed: true}
  subsystems: [north, south]
  links:
  - [north, south]
  scale: {power_kw: 12.0, price: 0.27}
  fingerprint: 8d625575e41bfc25
  crossings:
  - {line: 1, one: north, other: south, max_kw: .inf}
  is_meshed: false
  loop_shifts_deg: {}
