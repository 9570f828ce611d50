format: 1
step_minutes: 60
horizon: 4
steps: 4
profiles: {file: profiles.csv, repeat_hours: 4}
subsystems: {site: [bus]}
buses:
  - {id: bus}
grid:
  - {id: utility, bus: bus, import_kw: 20, export_kw: 10, export_limit_profile: allowed, cost_linear: 0.1}
solar:
  - {id: roof, bus: bus, peak_kw: 10}
