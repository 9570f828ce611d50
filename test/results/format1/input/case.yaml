format: 1
name: tiny
step_minutes: 60
horizon: 2
steps: 3
base_kv: 0.4

subsystems:
  town: [pcc, café]
  farm: [barn]

grid:
  - {id: utility, bus: pcc, import_kw: 20, cost_linear: 0.1, cost_quadratic: 0.001}

generators:
  - {id: "=diesel", bus: barn, max_kw: 30, cost_linear: 0.2, cost_quadratic: 0.001}

storage:
  - {id: battery, bus: café, capacity_kwh: 20, charge_kw: 4, discharge_kw: 4, soc_initial: 0.5, cost_quadratic: 0.002}

solar:
  - {id: roof, bus: barn, peak_kw: 2.5}

buses:
  - {id: pcc}
  - {id: café, load_kw: 12}
  - {id: barn, load_kw: 25}

lines:
  - {from: pcc, to: café, r_ohm: 0.05, x_ohm: 0.02}
  - {from: café, to: barn, max_kw: 10, r_ohm: 0.1, x_ohm: 0.04}
