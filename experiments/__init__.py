"""Benchmarks and studies. Run each from the checkout as `python -m experiments.NAME`."""

from jaxrec._compiler import compile_quickly

compile_quickly()
