format: 1
name: ring6
step_minutes: 60
horizon: 12
profiles: profiles.csv

subsystems:
  farm: [barn, field]

generators:
  - {id: biogas, bus: barn, max_kw: 80, min_kw: 10, ramp_kw: 15, cost_linear: 0.11, cost_quadratic: 0.0004}

solar:
  - {id: array, bus: field, peak_kw: 260, profile: sun}

buses:
  - {id: barn, load_kw: 25}
  - {id: field}

lines:
  - {from: barn, to: field}
