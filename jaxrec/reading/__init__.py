"""Networks, tables and scenarios, from files and from Python objects."""
