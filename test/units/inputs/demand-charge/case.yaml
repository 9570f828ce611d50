format: 1
step_minutes: 60
horizon: 4
steps: 4
profiles: {file: profiles.csv, repeat_hours: 8}
subsystems: {site: [bus]}
buses:
  - {id: bus, load_kw: 1, profile: load}
grid:
  - {id: utility, bus: bus, import_kw: 20, cost_linear: 0.1, demand_charge: 1}
storage:
  - {id: battery, bus: bus, capacity_kwh: 6, charge_kw: 6, discharge_kw: 6, soc_initial: 0}
