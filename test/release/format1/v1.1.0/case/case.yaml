# Uses every key that version 1.1.0 added.
format: 1
name: lane
step_minutes: 60
horizon: 2
steps: 4
network: ac
base_kv: 0.4
voltage_min_pu: 0.94
voltage_max_pu: 1.06
time_zone: Europe/Berlin
profiles:
  - {file: day.csv, column: value, name: sun, where: {sensor: sun}, hold: true}
  - {file: day.csv, column: value, name: homes, where: {sensor: homes}, hold: true}
subsystems: {north: [pcc, lv], south: [farm]}
buses:
  - {id: pcc}
  - {id: lv, load_kw: 8, load_kvar: 2, profile: homes, kvar_profile: sun, shunt_kw: 0.1, shunt_kvar: -1}
  - {id: farm, load_kw: 5, voltage_min_pu: 0.92, voltage_max_pu: 1.08}
lines:
  - {from: pcc, to: lv, r_ohm: 0.04, x_ohm: 0.12, max_kva: 50, ratio: 0.99, shift_deg: 30}
  - {from: lv, to: farm, r_ohm: 0.2, x_ohm: 0.08, b_microsiemens: 20}
grid:
  - {id: utility, bus: pcc, import_kw: 60, export_kw: 60, cost_linear: 0.25, export_price: 0.08,
     cost_quadratic: 0.001, voltage_pu: 1.01, min_kvar: -30, max_kvar: 30}
storage:
  - {id: battery, bus: farm, capacity_kwh: 200, charge_kw: 5, discharge_kw: 5, soc_initial: 0.5,
     soc_by: {"06:00": 0.45}, cost_quadratic: 0.01}
solar:
  - {id: roof, bus: farm, peak_kw: 12, profile: sun, min_kvar: -4, max_kvar: 4, rating_kva: 13}
flexible_loads:
  - {id: van, bus: lv, max_kw: 11, energy_kwh: 60, from: "18:00", until: "18:00", cost_quadratic: 0.01}
