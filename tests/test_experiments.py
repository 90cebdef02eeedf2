import json
import types

import jax
import numpy as np
import pytest

import glrjax as glr
from experiments.__main__ import main


def refusal(capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    assert stop.value.code == 2
    return capsys.readouterr().err


def test_an_absent_gpu_is_a_clear_error(capsys, tmp_path):
    if jax.default_backend() == "gpu":
        pytest.skip("This machine has a GPU.")
    assert "finds no GPU" in refusal(capsys, "--device", "gpu", "--out", str(tmp_path / "out"))
    assert not (tmp_path / "out").exists()


def test_an_unknown_name_lists_the_known(capsys):
    assert "Choose from linear, credit" in refusal(capsys, "lineal")


def test_resuming_redoes_only_what_failed(tmp_path):
    pytest.importorskip("matplotlib")
    from experiments import running, support

    calls = []

    def job(name):
        def call(key):
            calls.append(name)
            if calls == ["first"]:
                raise glr.ModelError("Not this time.")
            return glr.Estimate(np.ones(2), np.array([0.1, np.inf]), 16, 15)

        return support.Job(call)

    def report(found):
        return [found["second"].cell(0), found["second"].cell(1)], support.panels(1, 1)[0]

    experiment = types.ModuleType("toy", "A toy")
    experiment.jobs, experiment.report = (
        lambda size: {n: job(n) for n in ("first", "second")},
        report,
    )

    def run(seed):
        settings = running.Settings(tmp_path, True, seed, True, jax.devices()[0])
        return running.run("toy", experiment, settings)

    assert run(seed=0) == ["toy: first"]
    assert run(seed=0) == []
    assert calls == ["first", "second", "first"]
    assert (tmp_path / "toy.md").read_text("utf-8") == "# A toy\n\n1.00 ± 0.10\n\nunknown\n"
    run(seed=1)
    assert len(calls) == 5
    saved = json.loads((tmp_path / "toy.json").read_text())
    assert saved["seed"] == 1 and "jax" in saved["versions"] and saved["hardware"]["device"]
