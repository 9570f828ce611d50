# The meter's running total, with the option that the product's own error asks for. Power is the rise over each row.
load_kw: [2, 1, 3, 4]
error_names: [counter]
