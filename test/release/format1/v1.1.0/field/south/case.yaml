format: 1
name: lane
step_minutes: 60
horizon: 2
steps: 4
time_zone: Europe/Berlin
network: ac
base_kv: 0.4
voltage_min_pu: 0.94
voltage_max_pu: 1.06
profiles: profiles.csv

subsystems:
  south: [farm]

storage:
  - {id: battery, bus: farm, capacity_kwh: 200, charge_kw: 5, discharge_kw: 5, soc_initial: 0.5, soc_by: {"06:00": 0.45}, cost_quadratic: 0.01}

solar:
  - {id: roof, bus: farm, peak_kw: 12, profile: sun, min_kvar: -4, max_kvar: 4, rating_kva: 13}

buses:
  - {id: farm, load_kw: 5, voltage_min_pu: 0.92, voltage_max_pu: 1.08}
