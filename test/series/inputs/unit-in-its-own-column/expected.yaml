# kWh in each quarter hour, as a column of units says. Read it as energy, or ask as for a heading in kWh.
load_kw: [2, 1, 3, 4]
error_names: [quantity]
