format: 1
signed: true
field: true
subsystem: north
surroundings:
  line_numbers: [0]
  ports:
  - line: 1
    bus: lv
    far_bus: farm
    is_from_end: true
    max_kw: .inf
    neighbour: south
    branch: {from_bus: lv, to_bus: farm, max_kw: .inf, max_kva: .inf, r_ohm: 0.2,
      x_ohm: 0.08, b_microsiemens: 20.0, ratio: 1.0, shift_deg: 0.0}
    is_fed: false
  subsystems: [north, south]
  links:
  - [north, south]
  scale: {power_kw: 12.0, price: 0.27}
  fingerprint: 8d625575e41bfc25
  crossings:
  - {line: 1, one: north, other: south, max_kw: .inf}
  is_meshed: false
  loop_shifts_deg: {}
