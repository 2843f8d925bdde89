import json
from typing import NamedTuple

import jax
import pytest

from oslrjax._cli import main
from oslrjax._runtime.compile import CompiledKernel


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=lambda name: pytest.fail(f"{name} in JSON"))

    def error(self):
        """The one plain message of a refusal."""
        assert (self.status, self.out) == (2, ""), self
        *earlier, last = self.err.splitlines(keepends=True)
        assert last.startswith("Error: "), self.err
        assert all(line.startswith("Warning: ") for line in earlier), self.err
        return last


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """Run the command line in this process, in an empty folder, with no compilation cache."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OSLRJAX_CACHE", "off")
    settings = ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")
    before = {name: getattr(jax.config, name) for name in settings}

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(list(map(str, arguments)))
        return Outcome(stop.value.code, *capsys.readouterr())

    monkeypatch.setattr(CompiledKernel, "store", None)
    yield run
    for name, value in before.items():
        jax.config.update(name, value)
