format: 1
step_minutes: 60
horizon: 4
steps: 4
profiles: {file: profiles.csv, repeat_hours: 4}
subsystems: {site: [bus]}
buses:
  - {id: bus, load_kw: 5}
grid:
  - {id: utility, bus: bus, import_kw: 20, price_profile: price}
storage:
  - {id: battery, bus: bus, capacity_kwh: 5, charge_kw: 5, discharge_kw: 5, soc_initial: 0, wear_cost: 0.1}
