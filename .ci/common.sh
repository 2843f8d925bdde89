# What .ci/run and .ci/release-check share. It is sourced, and leaves the shell in the checkout.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
checkout=$PWD
scratch=$(mktemp -d)
# Steps that run beside others end first, so that their output is whole and nothing outlives us.
trap 'wait; rm -rf "$scratch"' EXIT

# CI=true makes the tests that read ../shared fail, not skip, if it is absent.
export CI=true XDG_CACHE_HOME="$scratch/cache"
# Every step shares one cache of compiled programs, and one of bytecode. pip compiles no bytecode,
# since most of what it installs is never imported.
export JAX_COMPILATION_CACHE_DIR="$scratch/jax" JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0
export PYTHONPYCACHEPREFIX="$scratch/bytecode" PIP_COMPILE=false
unset PYTHONDONTWRITEBYTECODE
# Other processes have the other cores, and BLAS threads would spin while they wait for them.
export OPENBLAS_NUM_THREADS=1
# Compiling and NumPy's temporary arrays take and free much memory. These keep glibc from giving it
# back to the kernel each time, and let it use large pages.
export MALLOC_MMAP_THRESHOLD_=$((32 << 20)) MALLOC_TRIM_THRESHOLD_=$((1 << 30))
export MALLOC_TOP_PAD_=$((64 << 20)) GLIBC_TUNABLES=glibc.malloc.hugetlb=1
# XLA splits a program to compile it on several cores, which only adds work when all are busy.
export XLA_FLAGS="${XLA_FLAGS:-} --xla_cpu_parallel_codegen_split_count=1"

step() { printf '== %d:%02d %s\n' $((SECONDS / 60)) $((SECONDS % 60)) "$1"; }

oldest_jax() { grep -om 1 'jax>=[0-9.]*' pyproject.toml | tr '>' '='; }

newest_python() {
    for python in "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python $(compgen -c python3.); do
        "$python" -c 'import sys; print(sys.version_info[1], sys.executable)' 2>/dev/null || true
    done | grep -E '^[0-9]+ /' | sort -n | tail -n 1 | cut -d ' ' -f 2-
}

# Adds the test tools, and the newest JAX and pandas, to the environment $scratch/newest.
install_newest() {
    "$scratch/newest/bin/pip" install -q -e ".[test]"
    # lifelines, a peer in the tests, asks for pandas 2, and what they use of it works with 3.
    "$scratch/newest/bin/pip" install -q --upgrade --no-warn-conflicts jax "pandas>=3"
    "$scratch/newest/bin/python" -c 'import sys, jax, pandas; print(sys.version, jax.__version__, pandas.__version__)'
}
