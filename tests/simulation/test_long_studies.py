"""Many sizes, interruptions, damage and odd processes."""

import io
import sys

import numpy as np
import pytest
from replicates import CURVE, SCENARIO, scenario

import oslrjax as oj
from oslrjax._runtime import compile as compiling
from oslrjax._simulation import local
from oslrjax._simulation.drawing import draw_batch


@pytest.mark.thorough
def test_nearby_sizes_share_code_and_keep_their_runs():
    options = {"runs": 32, "keep_statistics": True}
    sizes = [scenario(n_control=n, n_trial=25) for n in (48, 49, 50)]
    together = oj.simulate(sizes, **options).statistics().query("n_control == 50")
    alone = oj.simulate(SCENARIO, **options).statistics()
    np.testing.assert_allclose(together[alone.columns], alone, atol=1e-7)
    compiled = draw_batch.jitted(())._cache_size()
    oj.simulate([scenario(n_control=n, n_trial=n) for n in (20, 33, 64)], **options)
    assert draw_batch.jitted(())._cache_size() == compiled


@pytest.mark.thorough
def test_padding_changes_no_method():
    procedures = {x: x for x in ("calibrated", "sandwich", "nelson_aalen", "max_combo")}
    procedures["rmst"] = {"method": "rmst", "t_max": 2}
    options = {"runs": 16, "keep_statistics": True, "procedures": procedures}
    sizes, family = [scenario(n_control=n) for n in (48, 49, 50)], oj.families.spline(1)
    together = oj.simulate(sizes, family, **options).statistics().query("n_control == 50")
    alone = oj.simulate(SCENARIO, family, **options).statistics()
    np.testing.assert_allclose(together[alone.columns], alone, atol=1e-5)


@pytest.mark.thorough
def test_work_handed_in_piece_by_piece_gives_the_same_table(monkeypatch, tmp_path):
    whole = oj.simulate(SCENARIO, runs=1100).rates()
    monkeypatch.setattr(local, "_HAND_IN_SECONDS", 0)
    in_pieces = oj.simulate(SCENARIO, runs=1100, batch_size=64, checkpoint=tmp_path)
    assert in_pieces.rates().equals(whole)
    assert (tmp_path / "0-0-64.npz").exists() and (tmp_path / "0-64-128.npz").exists()


@pytest.mark.thorough
def test_compiled_code_is_freed(monkeypatch):
    oj.simulate(SCENARIO, runs=8)
    assert draw_batch.jitted(())._cache_size() > 0
    monkeypatch.setattr(compiling.CompiledKernel, "programs", 10**6)
    assert CURVE.survival(1) == pytest.approx(0.5)
    assert draw_batch.jitted(())._cache_size() == 0


@pytest.mark.parametrize("offset", [6, 8, 10])
def test_a_chunk_with_a_damaged_directory_is_simulated_again(tmp_path, offset):
    whole = oj.simulate(SCENARIO, runs=10, checkpoint=tmp_path).rates()
    (path,) = tmp_path.glob("*.npz")
    content = bytearray(path.read_bytes())
    content[content.index(b"PK\x01\x02") + offset] ^= 0x81
    path.write_bytes(content)
    with pytest.warns(oj.OslrWarning, match="damaged"):
        assert oj.simulate(SCENARIO, runs=10, checkpoint=tmp_path).rates().equals(whole)


def test_results_print_on_a_windows_console(monkeypatch):
    result = oj.conformance(oj.families.weibull, {"shape": 1, "scale": 1})
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    print(result, flush=True)
    assert b"Lambda starts at 0" in console.buffer.getvalue()
