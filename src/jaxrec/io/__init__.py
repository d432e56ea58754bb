"""Networks, tables, scenarios and saved results."""
