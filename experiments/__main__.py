"""Reruns the papers' results and the study of rare events: `python -m experiments [name ...]`."""

import argparse
import importlib
import pathlib
import sys
from collections.abc import Sequence

import jax

NAMES = ("linear", "credit", "network", "queueing", "barrier", "weibull", "conditional", "leibniz")
NAMES += ("rare",)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m experiments", description="Rerun the papers' tables and figures."
    )
    add = parser.add_argument
    add("names", nargs="*", metavar="name", help=f"any of {', '.join(NAMES)} (default: all)")
    add("--quick", action="store_true", help="every estimator on few samples, to see that it runs")
    add("--device", choices=("cpu", "gpu"), help="default: JAX's choice")
    add("--out", type=pathlib.Path, default="results", metavar="DIR", help="default: results")
    add("--seed", type=int, default=0, help="default: 0")
    add("--resume", action="store_true", help="keep the estimates that DIR holds already")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(argv)
    for name in options.names:
        if name not in NAMES:
            parser.error(f"there is no experiment {name!r}. Choose from {', '.join(NAMES)}.")
    try:
        device = jax.devices(options.device)[0]
    except RuntimeError:
        wanted = (options.device or "device").upper()
        parser.error(
            f"JAX finds no {wanted} on this machine. Leave out --device, or see that JAX_PLATFORMS "
            'allows it and that JAX is built for it: pip install "jax[cuda13]" for an NVIDIA GPU.'
        )
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {options.out}: {error.strerror}.")

    from .running import Settings, run  # Imports matplotlib, which --help does not need.

    settings = Settings(options.out, options.quick, options.seed, options.resume, device)
    failures = []
    with jax.default_device(device):
        for name in options.names or NAMES:
            failures += run(name, importlib.import_module(f"experiments.{name}"), settings)
    print(f"Tables, figures and JSON are in {options.out}.")
    if failures:
        print("Failed:", *failures, sep="\n  ", file=sys.stderr)
    return int(bool(failures))


if __name__ == "__main__":
    sys.exit(main())
