"""python -m benchmarks [simulators | papers | costs | batching] [name ...] [options]"""

import argparse
import importlib
import os
import platform

import jax

# Each table's module, and the name in it of its rows.
TABLES = {
    "simulators": "SIMULATORS",
    "papers": "CASES",
    "costs": "MEASURES",
    "batching": "SIMULATORS",
}

parser = argparse.ArgumentParser(prog="python -m benchmarks")
parser.add_argument("table", nargs="?", choices=TABLES, default="simulators")
parser.add_argument("names", nargs="*", help="only these rows")
parser.add_argument("--runs", type=int, help="of simulators; default: 2**16, or 2**14 if slow")
parser.add_argument("--float64", action="store_true", help="for simulators and papers")
arguments = parser.parse_intermixed_args()
if arguments.runs is not None and (arguments.table != "simulators" or arguments.runs < 1):
    parser.error("--runs takes a positive number, and is for the simulators' table.")
if arguments.float64:
    if arguments.table == "costs":
        parser.error("--float64 is not for the costs, whose rows set their own precision.")
    jax.config.update("jax_enable_x64", True)

module = importlib.import_module(f"benchmarks.{arguments.table}")  # After the precision is set.
known = getattr(module, TABLES[arguments.table])
if unknown := set(arguments.names) - set(known):
    parser.error(f"there is no row {min(unknown)!r}. Choose from {', '.join(map(repr, known))}.")

device, precision = jax.devices()[0].device_kind, jax.dtypes.canonicalize_dtype(float)
machine = f"{platform.machine()}, {os.cpu_count()} cores"
print(f"JAX {jax.__version__} on {device}, {machine}, in {precision}\n")
options = {"runs": arguments.runs} if arguments.runs else {}
for line in module.table(arguments.names, **options):
    print(line, flush=True)
