"""The cache of compiled programs."""

import operator
import os
import stat
import subprocess
import sys

import numpy as np
import pytest

from jaxlangevin._base import arrays, cache
from jaxlangevin._base.programs import Program

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="moves the cache by XDG_CACHE_HOME")


@pytest.fixture(autouse=True)
def folder(scratch, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache" / "jaxlangevin" / "compiled"


@pytest.mark.slow
def test_programs_are_kept_in_private_and_a_broken_one_is_dropped(start, folder, fitted):
    def simulate():
        return start("simulate", "fit.npz", "-n", 5).communicate()

    fitted.save("fit.npz")
    of_the_fit = {*folder.glob("*")}
    first = simulate()
    assert first[0].count(b"\n") == 6 and not first[1]
    assert {stat.S_IMODE(path.stat().st_mode) for path in (folder, folder.parent)} == {0o700}
    (entry,) = {*folder.iterdir()} - of_the_fit
    written = entry.stat().st_mtime_ns
    assert simulate() == first and entry.stat().st_mtime_ns == written
    entry.write_bytes(entry.read_bytes()[:100])
    assert simulate() == first
    assert entry.stat().st_size > 100


def twice(program):
    """Each time as a new process would run it."""
    return [np.asarray(Program(program)(np.ones(3))).tolist() for _ in range(2)]


def test_a_program_is_compiled_once_from_python(folder, compilations):
    first, again = twice(arrays.unit_scales)
    assert first == again
    assert len(compilations) == len([*folder.iterdir()]) == 1


def test_a_kept_program_loads_without_a_word(capfd):
    twice(arrays.unit_scales)
    assert capfd.readouterr().err == ""


def test_the_switch_turns_it_off(folder, monkeypatch):
    monkeypatch.setenv(cache.SWITCH, "1")
    twice(arrays.unit_scales)
    assert not folder.parent.exists()


def test_the_flag_sets_the_switch(run):
    assert run("simulate", "ou", "-n", 5).status == 0 and not cache.is_off()
    assert run("simulate", "ou", "-n", 5, "--no-cache").status == 0 and cache.is_off()


def users_function(x):
    return 2 * x


def test_a_users_code_is_not_kept_since_it_may_change(folder):
    assert Program(operator.call, static=[0])(users_function, 1.0) == 2
    assert not folder.parent.exists()


@pytest.mark.parametrize("mode", [0o770, 0o707])
@pytest.mark.parametrize("level", [".", ".."])
def test_a_folder_that_others_can_write_is_not_used(folder, mode, level):
    assert cache.private_folder() == folder
    (folder / level).chmod(mode)
    assert cache.private_folder() is None


@pytest.mark.parametrize(("mode", "is_used"), [(0o777, False), (0o1777, True), (0o755, True)])
@pytest.mark.parametrize("level", [2, 3])
def test_nor_is_one_that_others_can_replace(folder, monkeypatch, tmp_path, mode, is_used, level):
    assert cache.private_folder() == folder
    folder.parents[level - 1].chmod(mode)
    assert (cache.private_folder() == folder) == is_used
    (tmp_path / "link").symlink_to(folder.parents[1])
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "link"))
    assert cache.private_folder() == (folder if is_used else None)


@pytest.mark.parametrize("is_alone", [True, False])
def test_a_group_above_it_may_write_only_if_it_is_the_users_own(folder, monkeypatch, is_alone):
    assert cache.private_folder() == folder
    folder.parents[1].chmod(0o775)
    monkeypatch.setattr(cache, "_is_group_of_one", lambda _: is_alone)
    assert (cache.private_folder() == folder) == is_alone


def test_another_users_folder_is_not_used(monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda other=os.geteuid() + 1: other)  # noqa: B008
    assert cache.private_folder() is None


def test_a_folder_that_cannot_be_made_is_no_error(run, tmp_path):
    (tmp_path / "cache").write_text("a file is in the way")
    status, out, err = run("simulate", "ou", "-n", 5)
    assert (status, out.count("\n"), err) == (0, 6, "")


def test_the_oldest_entries_go_first(tmp_path):
    for age, name in enumerate(["new-cache", "middle-cache", "old-cache", "notes"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1e9 - age, 1e9 - age))
    cache.trim(tmp_path, 250)
    assert sorted(os.listdir(tmp_path)) == ["middle-cache", "new-cache", "notes"]


@pytest.mark.slow
def test_the_library_changes_no_setting(folder):
    code = (
        "import jax; before = dict(jax.config.values); import jaxlangevin as jl;"
        "jl.compute_moments(jl.examples.ou.simulate(999, 0.1), 0.1).save('moments');"
        "jl.load('moments'); print(before == jax.config.values)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "True\n"
    assert any(folder.iterdir())


@pytest.mark.slow
def test_a_user_who_sets_up_the_cache_of_jax_gets_that(folder, tmp_path):
    code = (
        f"import jax; jax.config.update('jax_compilation_cache_dir', {str(tmp_path / 'jax')!r});"
        "import jaxlangevin as jl; jl.examples.ou.simulate(999, 0.1)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
    assert not folder.parent.exists()
