# pge69 on a time-of-use tariff, looking a whole day ahead. The batteries charge at night and
# discharge in the evening. The tariff and the efficiencies are made up, and the lines and the substation
# carry 2,000 kW in place of 200, so that the tariff reaches the whole feeder.
format: 1
name: pge69_tariff
step_minutes: 15
horizon: 96
base_kv: 12.66
profiles:
  - profiles.csv
  - {file: tariff.csv, hold: true}

subsystems:
  s1: [1, 2, 3, 4, 5, 6, 7, 8, 51, 52]
  s2: [28, 29, 30, 31, 32, 33, 34, 35]
  s3: [36, 37, 38, 39, 40, 41, 42, 43, 44, 45, 46]
  s4: [47, 48, 49, 50]
  s5: [9, 10, 11, 12, 66, 67, 68, 69]
  s6: [13, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27]
  s7: [53, 54, 55, 56, 57, 58]
  s8: [59, 60, 61, 62, 63, 64, 65]

grid:
  - {id: substation, bus: 1, import_kw: 2000, export_kw: 2000, price_profile: tariff, export_price: 0.04}

generators:
  - {id: gen8, bus: 8, max_kw: 400, cost_linear: 0.09, cost_quadratic: 0.0002}
  - {id: gen11, bus: 11, max_kw: 400, cost_linear: 0.08, cost_quadratic: 0.00016}
  - {id: gen12, bus: 12, max_kw: 400, cost_linear: 0.1, cost_quadratic: 0.00024}
  - {id: gen21, bus: 21, max_kw: 400, cost_linear: 0.085, cost_quadratic: 0.00018}
  - {id: gen31, bus: 31, max_kw: 400, cost_linear: 0.07, cost_quadratic: 0.00012}
  - {id: gen42, bus: 42, max_kw: 400, cost_linear: 0.075, cost_quadratic: 0.00014}
  - {id: gen49, bus: 49, max_kw: 400, cost_linear: 0.095, cost_quadratic: 0.00022}
  - {id: gen50, bus: 50, max_kw: 400, cost_linear: 0.105, cost_quadratic: 0.0002}
  - {id: gen55, bus: 55, max_kw: 400, cost_linear: 0.065, cost_quadratic: 0.0001}
  - {id: gen61a, bus: 61, max_kw: 400, cost_linear: 0.11, cost_quadratic: 0.00026}
  - {id: gen61b, bus: 61, max_kw: 400, cost_linear: 0.115, cost_quadratic: 0.00028}
  - {id: gen61c, bus: 61, max_kw: 400, cost_linear: 0.12, cost_quadratic: 0.0003}
  - {id: gen64, bus: 64, max_kw: 400, cost_linear: 0.1, cost_quadratic: 0.0002}

storage:
  - {id: battery7, bus: 7, capacity_kwh: 1000, charge_kw: 100, discharge_kw: 100, soc_min: 0.3, soc_initial: 0.3, charge_efficiency: 0.95, discharge_efficiency: 0.95, cost_quadratic: 0.0001}
  - {id: battery10, bus: 10, capacity_kwh: 1000, charge_kw: 100, discharge_kw: 100, soc_min: 0.3, soc_initial: 0.3, charge_efficiency: 0.95, discharge_efficiency: 0.95, cost_quadratic: 0.0001}
  - {id: battery17, bus: 17, capacity_kwh: 1000, charge_kw: 100, discharge_kw: 100, soc_min: 0.3, soc_initial: 0.3, charge_efficiency: 0.95, discharge_efficiency: 0.95, cost_quadratic: 0.0001}
  - {id: battery26, bus: 26, capacity_kwh: 1000, charge_kw: 100, discharge_kw: 100, soc_min: 0.3, soc_initial: 0.3, charge_efficiency: 0.95, discharge_efficiency: 0.95, cost_quadratic: 0.0001}
  - {id: battery33, bus: 33, capacity_kwh: 1000, charge_kw: 100, discharge_kw: 100, soc_min: 0.3, soc_initial: 0.3, charge_efficiency: 0.95, discharge_efficiency: 0.95, cost_quadratic: 0.0001}
  - {id: battery45, bus: 45, capacity_kwh: 1000, charge_kw: 100, discharge_kw: 100, soc_min: 0.3, soc_initial: 0.3, charge_efficiency: 0.95, discharge_efficiency: 0.95, cost_quadratic: 0.0001}
  - {id: battery48, bus: 48, capacity_kwh: 1000, charge_kw: 100, discharge_kw: 100, soc_min: 0.3, soc_initial: 0.3, charge_efficiency: 0.95, discharge_efficiency: 0.95, cost_quadratic: 0.0001}
  - {id: battery57, bus: 57, capacity_kwh: 1000, charge_kw: 100, discharge_kw: 100, soc_min: 0.3, soc_initial: 0.3, charge_efficiency: 0.95, discharge_efficiency: 0.95, cost_quadratic: 0.0001}
  - {id: battery61, bus: 61, capacity_kwh: 1000, charge_kw: 100, discharge_kw: 100, soc_min: 0.3, soc_initial: 0.3, charge_efficiency: 0.95, discharge_efficiency: 0.95, cost_quadratic: 0.0001}
  - {id: battery65, bus: 65, capacity_kwh: 1000, charge_kw: 100, discharge_kw: 100, soc_min: 0.3, soc_initial: 0.3, charge_efficiency: 0.95, discharge_efficiency: 0.95, cost_quadratic: 0.0001}
  - {id: battery68, bus: 68, capacity_kwh: 1000, charge_kw: 100, discharge_kw: 100, soc_min: 0.3, soc_initial: 0.3, charge_efficiency: 0.95, discharge_efficiency: 0.95, cost_quadratic: 0.0001}

solar:
  - {id: pv7, bus: 7, peak_kw: 50, profile: solar}
  - {id: pv16, bus: 16, peak_kw: 100, profile: solar}
  - {id: pv20, bus: 20, peak_kw: 75, profile: solar}
  - {id: pv32, bus: 32, peak_kw: 50, profile: solar}
  - {id: pv37, bus: 37, peak_kw: 50, profile: solar}
  - {id: pv41, bus: 41, peak_kw: 75, profile: solar}
  - {id: pv45, bus: 45, peak_kw: 50, profile: solar}
  - {id: pv52, bus: 52, peak_kw: 150, profile: solar}
  - {id: pv54, bus: 54, peak_kw: 100, profile: solar}
  - {id: pv56, bus: 56, peak_kw: 50, profile: solar}
  - {id: pv65, bus: 65, peak_kw: 50, profile: solar}

buses:
  - {id: 1}
  - {id: 2}
  - {id: 3}
  - {id: 4}
  - {id: 5}
  - {id: 6, load_kw: 2.6, load_kvar: 2.2, profile: residential}
  - {id: 7, load_kw: 40.4, load_kvar: 30, profile: residential}
  - {id: 8, load_kw: 75, load_kvar: 54, profile: residential}
  - {id: 9, load_kw: 30, load_kvar: 22, profile: residential}
  - {id: 10, load_kw: 28, load_kvar: 19, profile: residential}
  - {id: 11, load_kw: 145, load_kvar: 104, profile: commercial}
  - {id: 12, load_kw: 145, load_kvar: 104, profile: commercial}
  - {id: 13, load_kw: 8, load_kvar: 5.5, profile: residential}
  - {id: 14, load_kw: 8, load_kvar: 5.5, profile: residential}
  - {id: 15}
  - {id: 16, load_kw: 45.5, load_kvar: 30, profile: residential}
  - {id: 17, load_kw: 60, load_kvar: 35, profile: residential}
  - {id: 18, load_kw: 60, load_kvar: 35, profile: residential}
  - {id: 19}
  - {id: 20, load_kw: 1, load_kvar: 0.6, profile: residential}
  - {id: 21, load_kw: 114, load_kvar: 81, profile: commercial}
  - {id: 22, load_kw: 5.3, load_kvar: 3.5, profile: residential}
  - {id: 23}
  - {id: 24, load_kw: 28, load_kvar: 20, profile: residential}
  - {id: 25}
  - {id: 26, load_kw: 14, load_kvar: 10, profile: residential}
  - {id: 27, load_kw: 14, load_kvar: 10, profile: residential}
  - {id: 28, load_kw: 26, load_kvar: 18.6, profile: residential}
  - {id: 29, load_kw: 26, load_kvar: 18.6, profile: residential}
  - {id: 30}
  - {id: 31}
  - {id: 32}
  - {id: 33, load_kw: 14, load_kvar: 10, profile: residential}
  - {id: 34, load_kw: 19.5, load_kvar: 14, profile: residential}
  - {id: 35, load_kw: 6, load_kvar: 4, profile: residential}
  - {id: 36, load_kw: 26, load_kvar: 18.6, profile: residential}
  - {id: 37, load_kw: 26, load_kvar: 18.6, profile: residential}
  - {id: 38}
  - {id: 39, load_kw: 24, load_kvar: 17, profile: residential}
  - {id: 40, load_kw: 24, load_kvar: 17, profile: residential}
  - {id: 41, load_kw: 1.2, load_kvar: 1, profile: residential}
  - {id: 42}
  - {id: 43, load_kw: 6, load_kvar: 4.3, profile: residential}
  - {id: 44}
  - {id: 45, load_kw: 39.2, load_kvar: 26.3, profile: residential}
  - {id: 46, load_kw: 39.2, load_kvar: 26.3, profile: residential}
  - {id: 47}
  - {id: 48, load_kw: 79, load_kvar: 56.4, profile: residential}
  - {id: 49, load_kw: 384.7, load_kvar: 274.5, profile: commercial}
  - {id: 50, load_kw: 384.7, load_kvar: 274.5, profile: commercial}
  - {id: 51, load_kw: 40.5, load_kvar: 28.3, profile: residential}
  - {id: 52, load_kw: 3.6, load_kvar: 2.7, profile: residential}
  - {id: 53, load_kw: 4.3, load_kvar: 3.5, profile: residential}
  - {id: 54, load_kw: 26.4, load_kvar: 19, profile: residential}
  - {id: 55, load_kw: 24, load_kvar: 17.2, profile: residential}
  - {id: 56}
  - {id: 57}
  - {id: 58}
  - {id: 59, load_kw: 100, load_kvar: 72, profile: residential}
  - {id: 60}
  - {id: 61, load_kw: 1244, load_kvar: 888, profile: commercial}
  - {id: 62, load_kw: 32, load_kvar: 23, profile: residential}
  - {id: 63}
  - {id: 64, load_kw: 227, load_kvar: 162, profile: commercial}
  - {id: 65, load_kw: 59, load_kvar: 42, profile: residential}
  - {id: 66, load_kw: 18, load_kvar: 13, profile: residential}
  - {id: 67, load_kw: 18, load_kvar: 13, profile: residential}
  - {id: 68, load_kw: 28, load_kvar: 20, profile: residential}
  - {id: 69, load_kw: 28, load_kvar: 20, profile: residential}

lines:
  - {from: 1, to: 2, max_kw: 2000, r_ohm: 0.0005, x_ohm: 0.0012}
  - {from: 2, to: 3, max_kw: 2000, r_ohm: 0.0005, x_ohm: 0.0012}
  - {from: 3, to: 4, max_kw: 2000, r_ohm: 0.0015, x_ohm: 0.0036}
  - {from: 4, to: 5, max_kw: 2000, r_ohm: 0.0251, x_ohm: 0.0294}
  - {from: 5, to: 6, max_kw: 2000, r_ohm: 0.366, x_ohm: 0.1864}
  - {from: 6, to: 7, max_kw: 2000, r_ohm: 0.381, x_ohm: 0.1941}
  - {from: 7, to: 8, max_kw: 2000, r_ohm: 0.0922, x_ohm: 0.047}
  - {from: 8, to: 9, max_kw: 2000, r_ohm: 0.0493, x_ohm: 0.0251}
  - {from: 9, to: 10, max_kw: 2000, r_ohm: 0.819, x_ohm: 0.2707}
  - {from: 10, to: 11, max_kw: 2000, r_ohm: 0.1872, x_ohm: 0.0619}
  - {from: 11, to: 12, max_kw: 2000, r_ohm: 0.7114, x_ohm: 0.2351}
  - {from: 12, to: 13, max_kw: 2000, r_ohm: 1.03, x_ohm: 0.34}
  - {from: 13, to: 14, max_kw: 2000, r_ohm: 1.044, x_ohm: 0.34}
  - {from: 14, to: 15, max_kw: 2000, r_ohm: 1.058, x_ohm: 0.3496}
  - {from: 15, to: 16, max_kw: 2000, r_ohm: 0.1966, x_ohm: 0.065}
  - {from: 16, to: 17, max_kw: 2000, r_ohm: 0.3744, x_ohm: 0.1238}
  - {from: 17, to: 18, max_kw: 2000, r_ohm: 0.0047, x_ohm: 0.0016}
  - {from: 18, to: 19, max_kw: 2000, r_ohm: 0.3276, x_ohm: 0.1083}
  - {from: 19, to: 20, max_kw: 2000, r_ohm: 0.2106, x_ohm: 0.069}
  - {from: 20, to: 21, max_kw: 2000, r_ohm: 0.3416, x_ohm: 0.1129}
  - {from: 21, to: 22, max_kw: 2000, r_ohm: 0.014, x_ohm: 0.0046}
  - {from: 22, to: 23, max_kw: 2000, r_ohm: 0.1591, x_ohm: 0.0526}
  - {from: 23, to: 24, max_kw: 2000, r_ohm: 0.3463, x_ohm: 0.1145}
  - {from: 24, to: 25, max_kw: 2000, r_ohm: 0.7488, x_ohm: 0.2475}
  - {from: 25, to: 26, max_kw: 2000, r_ohm: 0.3089, x_ohm: 0.1021}
  - {from: 26, to: 27, max_kw: 2000, r_ohm: 0.1732, x_ohm: 0.0572}
  - {from: 3, to: 28, max_kw: 2000, r_ohm: 0.0044, x_ohm: 0.0108}
  - {from: 28, to: 29, max_kw: 2000, r_ohm: 0.064, x_ohm: 0.1565}
  - {from: 29, to: 30, max_kw: 2000, r_ohm: 0.3978, x_ohm: 0.1315}
  - {from: 30, to: 31, max_kw: 2000, r_ohm: 0.0702, x_ohm: 0.0232}
  - {from: 31, to: 32, max_kw: 2000, r_ohm: 0.351, x_ohm: 0.116}
  - {from: 32, to: 33, max_kw: 2000, r_ohm: 0.839, x_ohm: 0.2816}
  - {from: 33, to: 34, max_kw: 2000, r_ohm: 1.708, x_ohm: 0.5646}
  - {from: 34, to: 35, max_kw: 2000, r_ohm: 1.474, x_ohm: 0.4873}
  - {from: 3, to: 36, max_kw: 2000, r_ohm: 0.0044, x_ohm: 0.0108}
  - {from: 36, to: 37, max_kw: 2000, r_ohm: 0.064, x_ohm: 0.1565}
  - {from: 37, to: 38, max_kw: 2000, r_ohm: 0.1053, x_ohm: 0.123}
  - {from: 38, to: 39, max_kw: 2000, r_ohm: 0.0304, x_ohm: 0.0355}
  - {from: 39, to: 40, max_kw: 2000, r_ohm: 0.0018, x_ohm: 0.0021}
  - {from: 40, to: 41, max_kw: 2000, r_ohm: 0.7283, x_ohm: 0.8509}
  - {from: 41, to: 42, max_kw: 2000, r_ohm: 0.31, x_ohm: 0.3623}
  - {from: 42, to: 43, max_kw: 2000, r_ohm: 0.041, x_ohm: 0.0478}
  - {from: 43, to: 44, max_kw: 2000, r_ohm: 0.0092, x_ohm: 0.0116}
  - {from: 44, to: 45, max_kw: 2000, r_ohm: 0.1089, x_ohm: 0.1373}
  - {from: 45, to: 46, max_kw: 2000, r_ohm: 0.0009, x_ohm: 0.0012}
  - {from: 4, to: 47, max_kw: 2000, r_ohm: 0.0034, x_ohm: 0.0084}
  - {from: 47, to: 48, max_kw: 2000, r_ohm: 0.0851, x_ohm: 0.2083}
  - {from: 48, to: 49, max_kw: 2000, r_ohm: 0.2898, x_ohm: 0.7091}
  - {from: 49, to: 50, max_kw: 2000, r_ohm: 0.0822, x_ohm: 0.2011}
  - {from: 8, to: 51, max_kw: 2000, r_ohm: 0.0928, x_ohm: 0.0473}
  - {from: 51, to: 52, max_kw: 2000, r_ohm: 0.3319, x_ohm: 0.114}
  - {from: 9, to: 53, max_kw: 2000, r_ohm: 0.174, x_ohm: 0.0886}
  - {from: 53, to: 54, max_kw: 2000, r_ohm: 0.203, x_ohm: 0.1034}
  - {from: 54, to: 55, max_kw: 2000, r_ohm: 0.2842, x_ohm: 0.1447}
  - {from: 55, to: 56, max_kw: 2000, r_ohm: 0.2813, x_ohm: 0.1433}
  - {from: 56, to: 57, max_kw: 2000, r_ohm: 1.59, x_ohm: 0.5337}
  - {from: 57, to: 58, max_kw: 2000, r_ohm: 0.7837, x_ohm: 0.263}
  - {from: 58, to: 59, max_kw: 2000, r_ohm: 0.3042, x_ohm: 0.1006}
  - {from: 59, to: 60, max_kw: 2000, r_ohm: 0.3861, x_ohm: 0.1172}
  - {from: 60, to: 61, max_kw: 2000, r_ohm: 0.5075, x_ohm: 0.2585}
  - {from: 61, to: 62, max_kw: 2000, r_ohm: 0.0974, x_ohm: 0.0496}
  - {from: 62, to: 63, max_kw: 2000, r_ohm: 0.145, x_ohm: 0.0738}
  - {from: 63, to: 64, max_kw: 2000, r_ohm: 0.7105, x_ohm: 0.3619}
  - {from: 64, to: 65, max_kw: 2000, r_ohm: 1.041, x_ohm: 0.5302}
  - {from: 11, to: 66, max_kw: 2000, r_ohm: 0.2012, x_ohm: 0.0611}
  - {from: 66, to: 67, max_kw: 2000, r_ohm: 0.0047, x_ohm: 0.0014}
  - {from: 12, to: 68, max_kw: 2000, r_ohm: 0.7394, x_ohm: 0.2444}
  - {from: 68, to: 69, max_kw: 2000, r_ohm: 0.0047, x_ohm: 0.0016}
