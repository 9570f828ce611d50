format: 1
step_minutes: 60
horizon: 4
steps: 4
profiles: {file: profiles.csv, repeat_hours: 4}
subsystems: {site: [bus]}
buses:
  - {id: bus}
grid:
  - {id: utility, bus: bus, import_kw: 20, price_profile: price}
thermal_loads:
  - {id: tank, bus: bus, max_kw: 2, cop: 3, kwh_per_kelvin: 0.6, min_c: 40, max_c: 60, initial_c: 40, demand_kw: 3}
