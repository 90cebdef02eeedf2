"""Runs one experiment, and saves each estimate as soon as it is known.

An experiment is a module with `jobs(size)`, which names its estimates, and `report(found)`, which
returns their tables and a figure. `size` maps a full run's number of samples to this run's.
"""

import dataclasses
import importlib.metadata
import json
import os
import pathlib
import platform
import time
import traceback
import warnings
import zlib
from types import ModuleType
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

import glrjax as glr

from .support import Job, Result

QUICK_SAMPLES = 2**11


@dataclasses.dataclass(frozen=True)
class Settings:
    out: pathlib.Path
    quick: bool
    seed: int
    resume: bool
    device: jax.Device

    def size(self, full: int) -> int:
        return min(full, QUICK_SAMPLES) if self.quick else full

    def describe(self) -> dict[str, Any]:
        packages = ("glrjax", "jax", "jaxlib", "numpy", "scipy")
        return {
            "seed": self.seed,
            "quick": self.quick,
            "x64": jax.config.jax_enable_x64,
            "versions": {"python": platform.python_version()}
            | {name: importlib.metadata.version(name) for name in packages},
            "hardware": {
                "device": self.device.device_kind,
                "processor": _processor(),
                "cores": os.cpu_count(),
                "system": f"{platform.system()} {platform.machine()}",
            },
        }


def _processor() -> str:
    info = pathlib.Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor())


def _listed(array: Any) -> Any:
    """JSON has no infinity or NaN, so both are null."""
    array = np.asarray(array, float)
    return np.where(np.isfinite(array), array, None).tolist()


def _measure(job: Job, key: jax.Array) -> dict[str, Any]:
    start, processor = time.perf_counter(), time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        try:
            estimate = job.call(key)
            record = {
                "at": None if job.at is None else _listed(job.at),
                "value": _listed(estimate.value),
                "stderr": _listed(estimate.stderr),
                "n_samples": estimate.n_samples,
                "degrees_of_freedom": estimate.degrees_of_freedom,
            }
        except glr.ModelError as error:
            if not job.may_refuse:
                raise
            record = {"refused": str(error)}
    return record | {
        "warnings": list(dict.fromkeys(str(warning.message) for warning in caught)),
        "seconds": round(time.perf_counter() - start, 2),  # With compilation.
        "cpu_seconds": round(time.process_time() - processor, 2),
    }


def _result(record: dict[str, Any]) -> Result:
    value, stderr, at = (np.array(record[name], float) for name in ("value", "stderr", "at"))
    stderr = np.where(np.isnan(stderr), np.inf, stderr)
    return Result(
        glr.Estimate(value, stderr, record["n_samples"], record["degrees_of_freedom"]), at
    )


def _kept(path: pathlib.Path, description: dict[str, Any]) -> dict[str, Any]:
    saved = json.loads(path.read_text()) if path.exists() else {}
    if all(saved.get(name) == value for name, value in description.items()):
        return saved["estimates"]
    return {}


def run(name: str, experiment: ModuleType, settings: Settings) -> list[str]:
    """Writes name.json, name.md and name.png, and returns the names of the jobs that failed."""
    path, description = settings.out / f"{name}.json", settings.describe()
    jobs = experiment.jobs(settings.size)
    kept = _kept(path, description) if settings.resume else {}
    records, failures = {label: kept[label] for label in jobs if label in kept}, []
    with tqdm([label for label in jobs if label not in records], name, unit="estimate") as bar:
        for label in bar:
            bar.set_postfix_str(label)
            # A job's draws depend on the seed and its name alone, not on what else is run.
            key = jax.random.fold_in(
                jax.random.key(settings.seed), zlib.crc32(f"{name}: {label}".encode())
            )
            try:
                records[label] = _measure(jobs[label], key)
            except Exception:  # One failure should not cost the rest of a long run.
                traceback.print_exc()
                failures.append(f"{name}: {label}")
            draft = path.with_suffix(".part")
            draft.write_text(json.dumps(description | {"estimates": records}, indent=1) + "\n")
            draft.replace(path)
    jax.clear_caches()
    if failures:
        return failures

    found = {label: _result(records[label]) for label in jobs if "value" in records[label]}
    with np.errstate(divide="ignore", invalid="ignore"):  # A quick run may see no rare event.
        tables, figure = experiment.report(found)
    figure.savefig(path.with_suffix(".png"), dpi=90)
    notes = [
        f"- {label}: {note}"
        for label, record in records.items()
        for note in (*record["warnings"], record.get("refused"))
        if note
    ]
    text = "\n\n".join([f"# {experiment.__doc__.splitlines()[0]}", *tables, "\n".join(notes)])
    path.with_suffix(".md").write_text(text.rstrip() + "\n", encoding="utf-8")
    print(f"\n{text.rstrip()}\n", flush=True)
    return []
