import numpy as np
import pytest
from matplotlib.image import imread

import hil_sim
import rtemg
from rtemg.cli import main
from rtemg.methods import comparison


def save(path, rig):
    run = hil_sim.simulate(rig, 3)
    np.savez(path, emg_mv=run.emg_mv, sample_rate_hz=rig.sample_rate_hz)
    return path


def compare(*arguments):
    with pytest.raises(SystemExit) as stopped:
        main(["compare", *map(str, arguments)])
    return stopped.value.code or 0


def test_it_draws_the_channel_with_the_wave_and_shows_what_each_remover_leaves(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rig = hil_sim.scenario(
        "saturated", 2, sample_rate_hz=5_000, channels=2, electrodes=hil_sim.Electrodes(silent=(0,))
    )
    assert compare(save("run.npz", rig), "--start", 2) == 0
    title, removers, ranking, *_ = (part.splitlines() for part in capsys.readouterr().out.split("\n\n"))
    assert title[0].split(":")[0].endswith("2")
    assert title[0].endswith("from 2.0 to 3.0 s")
    left = {line[:22].strip(): float(line[22:].split()[1].rstrip("%")) for line in removers[1:]}
    assert list(left) == ["raw", "engine", "paper", "paper, learnt wavelet", "window", "emd"]
    assert left["raw"] == 100
    assert max(left["engine"], left["paper"]) < 2
    relative = [float(line.split()[3]) for line in ranking[1:]]
    assert len(relative) == 15
    assert relative == sorted(relative, reverse=True)
    assert imread("run-compare.png").std() > 0.05

    assert compare("run.npz") == 2
    assert "--overwrite" in capsys.readouterr().err


def test_spikes_that_remain_anywhere_in_the_period_count_as_edge_left(recordings):
    cycling = rtemg.read(recordings / "ceglia-fes-cycling/test_fes_extracted.csv", unit="V")
    found = comparison.compare(cycling.emg_mv, 2000)
    assert cycling.info.labels[found.channel] in ("bic_g", "delt_ant_g", "delt_ant_d", "delt_post")
    assert min(trace.edge_left for trace in found.traces) > 0.01


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [([], "holds 0 stimuli"), (["--start", 9], "lasts 3 s"), (["--duration", 0], "duration")],
)
def test_what_cannot_be_compared_is_refused_and_leaves_nothing(tmp_path, capsys, arguments, cause):
    path = save(tmp_path / "rest.npz", hil_sim.Scenario(train=None))
    assert compare(path, "--out", tmp_path / "out", *arguments) == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
