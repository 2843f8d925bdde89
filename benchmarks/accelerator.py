"""The device path, compiled for an NVIDIA A100 on a machine that has none. Nothing runs on a GPU.

python benchmarks/accelerator.py [ROW ...]

It needs JAX's CUDA plugin, which the `cuda` extra installs. The rows are those of speed.py. One
batch is run on the CPU by the accelerator's path, and each program that it calls is then compiled
for the card. XLA counts the body of a loop once, so the bound on speed is a generous one.
"""

import argparse
import time
import warnings
from unittest import mock

import jax
import numpy as np
from common import print_table
from jax.experimental.topologies import get_topology_desc
from jaxlib import _jax
from speed import ROWS, study

import oslrjax as oj
from oslrjax._runtime.compile import CompiledKernel
from oslrjax._simulation.job import Runner, make_job

BYTES_A_SECOND, CORES, GIGAHERTZ = 1_555_200_000_000, 108, 1.41
# Each core has 32 float64 units, and a fused multiply-add counts twice.
FLOPS = CORES * 32 * 2 * GIGAHERTZ * 1e9
A100 = f"""
platform_name: "CUDA" device_description_str: "NVIDIA A100-SXM4-40GB"
gpu_device_info {{
  cuda_compute_capability {{ major: 8 }} core_count: {CORES} fpus_per_core: 64
  clock_rate_ghz: {GIGAHERTZ} memory_bandwidth: {BYTES_A_SECOND}
  device_memory_size: {40 * 2**30} l2_cache_size: {40 * 2**20}
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  shared_memory_per_block: {48 * 1024} shared_memory_per_block_optin: {163 * 1024}
  shared_memory_per_core: {164 * 1024}
  block_dim_limit_x: {2**31 - 1} block_dim_limit_y: 65535 block_dim_limit_z: 65535
}}
"""


def calls_of_a_batch(row, batch):
    runner = Runner(make_job(*study(row), (), 0), batch, accelerated=True)
    with mock.patch.object(
        CompiledKernel, "__call__", autospec=True, side_effect=CompiledKernel.__call__
    ) as spy:
        runner.run(0, batch, keep=False)
    return [call.args for call in spy.call_args_list]


def for_the_card(card, kernel, *args):
    def placed(array):
        own = jax.typeof(array)
        return jax.ShapeDtypeStruct(own.shape, own.dtype, sharding=card, weak_type=own.weak_type)

    static, arrays = args[: len(kernel._static)], args[len(kernel._static) :]
    function = jax.jit(lambda *own: kernel.function(*static, *own))
    with jax.enable_x64(True):
        return function.lower(*jax.tree.map(placed, arrays)).compile()


def cost_of(program):
    """Without a device, the card's own client gives no analysis. The CPU's counts the same code."""
    (module,) = program.runtime_executable().hlo_modules()
    return _jax.hlo_module_cost_analysis(jax.devices()[0].client, module)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", default=["weibull", "cure"])
    parser.add_argument("--batch", type=int, default=4096)
    options = parser.parse_args()
    warnings.simplefilter("ignore", oj.OslrWarning)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_compilation_cache", False)
    jax.devices()
    (device,) = get_topology_desc("", "cuda", target_config=A100, topology="1x1x1").devices
    card = jax.sharding.SingleDeviceSharding(device)

    def cells(row):
        calls, start = calls_of_a_batch(row, options.batch), time.process_time()
        programs = [for_the_card(card, *call) for call in calls]
        seconds = time.process_time() - start
        memory = max(
            x.argument_size_in_bytes + x.output_size_in_bytes + x.temp_size_in_bytes
            for x in (own.memory_analysis() for own in programs)
        )
        costs = list(map(cost_of, programs))
        flops, moved = (np.array([x.get(k, 0) for x in costs]) for k in ("flops", "bytes accessed"))
        bound = options.batch / np.maximum(flops / FLOPS, moved / BYTES_A_SECOND).sum()
        title = "{0}, {3} + {4}".format(*ROWS[row])
        return [title, len(programs), f"{seconds:.0f}", f"{memory / 1e6:,.0f}", f"{bound:.1e}"]

    header = ["fitted family, patients", "programs a batch", "CPU s to compile", "peak MB"]
    print_table([*header, "bound on runs a second, not measured"], map(cells, options.rows))


if __name__ == "__main__":
    main()
