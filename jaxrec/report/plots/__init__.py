"""Plots that take and return Matplotlib axes. `jaxrec.plot` lists them."""
