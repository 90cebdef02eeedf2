"""python -m benchmarks [accuracy | costs] [name ...]"""

import argparse
import os
import platform

import jax

from . import accuracy, costs

TABLES = {"accuracy": accuracy.table, "costs": costs.table}

parser = argparse.ArgumentParser(prog="python -m benchmarks")
parser.add_argument("table", nargs="?", choices=TABLES, default="accuracy")
parser.add_argument("names", nargs="*", help="only these rows")
arguments = parser.parse_args()
device = jax.devices()[0].device_kind
print(f"JAX {jax.__version__} on {device}, {platform.machine()}, {os.cpu_count()} cores\n")
for line in TABLES[arguments.table](arguments.names):
    print(line, flush=True)
