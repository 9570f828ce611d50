# Wh in each hour, laid out like Green Button. Read it, or say that XML is the cause.
load_kw: [2, 3, 4, 5]
error_names: [XML]
