"""Files that cannot be opened, and places that cannot be written."""

import io
import json
import os
import pickle
import stat
import zipfile

import numpy as np
import pytest

import jaxlangevin as jl

DOCUMENT = "jaxlangevin.json"


@pytest.fixture
def path(path, fitted):
    fitted.save(path)
    return path


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    members[name] = change(members[name])
    with zipfile.ZipFile(path, "w") as archive:
        for member, content in members.items():
            archive.writestr(member, content)


def edit(path, **changes):
    rewrite(path, DOCUMENT, lambda text: json.dumps(json.loads(text) | changes))


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def test_a_file_cut_anywhere_is_refused(path):
    whole = path.read_bytes()
    for length in [0, 1, 3, *range(30, len(whole), 997), len(whole) - 1]:
        path.write_bytes(whole[:length])
        with pytest.raises(jl.InputError, match="cut short"):
            jl.load(path)


def test_a_changed_byte_never_changes_the_fit(path):
    whole, refusals = path.read_bytes(), 0
    for place in range(0, len(whole), 211):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            jl.load(path).save(path)
        except jl.InputError:
            refusals += 1
        else:
            assert path.read_bytes() == whole
    assert refusals > len(whole) // 211 // 2


def test_foreign_files_are_refused(path):
    np.savez(archive := io.BytesIO(), theta=1.0)
    for content in (b"x\n1\n2\n", npy([1.0]), pickle.dumps({"theta": 1}), archive.getvalue()):
        path.write_bytes(content)
        with pytest.raises(jl.InputError, match="not a fit or moments saved by jaxlangevin"):
            jl.load(path)


def test_a_newer_format_asks_for_an_upgrade(path):
    edit(path, format_version=99, package_version="7.1", fit={"$array": "elsewhere"})
    with pytest.raises(jl.InputError, match=r"version 99, from jaxlangevin 7\.1.*upgrade"):
        jl.load(path)


def test_unknown_keys_are_passed_over(path, fitted):
    edit(path, remark="added later")
    assert jl.load(path).theta == fitted.theta


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.zeros(3), r"tails has the shape \(3,\)"),
        (np.array(["a", "b"]), "does not hold numbers"),
        (np.array([{}, {}]), "allow_pickle"),
    ],
)
def test_a_wrong_array_is_refused(path, array, cause):
    rewrite(path, "fit.curves.tails.npy", lambda _: npy(array))
    with pytest.raises(jl.InputError, match=f"damaged.*{cause}"):
        jl.load(path)


@pytest.mark.parametrize("changes", [{"fit": {}}, {"fit": 3}, {"format_version": "1"}])
def test_a_wrong_document_is_refused(path, changes):
    edit(path, **changes)
    with pytest.raises(jl.InputError, match="damaged"):
        jl.load(path)


def test_wrong_paths_are_refused(path, fitted):
    for act, where, cause in [
        (jl.load, path.parent / "absent", "no such file"),
        (jl.load, path.parent, "not a file"),
        (jl.load, 3, "name of a file"),
        (jl.read, path, "jaxlangevin.load"),
        (fitted.save, path.parent, "is a folder"),
        (fitted.save, path.parent / "absent" / "fit.npz", "cannot be written"),
    ]:
        with pytest.raises(jl.InputError, match=cause):
            act(where)


def test_the_file_has_exactly_the_name_given(fitted, tmp_path):
    fitted.save(str(tmp_path / "run.1"))
    assert os.listdir(tmp_path) == ["run.1"]


def test_an_interrupted_save_leaves_the_earlier_file(path, x, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    earlier = path.read_bytes()
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        jl.compute_moments(x, 0.1).save(path)
    assert (os.listdir(path.parent), path.read_bytes()) == ([path.name], earlier)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX links and modes")
def test_saving_through_a_link_keeps_the_link_and_the_mode(path, x):
    (link := path.parent / "latest").symlink_to(path)
    path.chmod(0o600)
    jl.compute_moments(x, 0.1).save(link)
    assert link.is_symlink() and stat.S_IMODE(path.stat().st_mode) == 0o600
    assert isinstance(jl.load(path), jl.Moments)


@pytest.mark.parametrize(
    ("key", "value"),
    [("theta", -1), ("theta", 0), ("theta", {"$float": "nan"}), ("noise_sd", -2), ("scheme", "x")],
)
def test_impossible_values_are_refused(path, key, value):
    def change(text):
        document = json.loads(text)
        document["fit"][key] = value
        return json.dumps(document)

    rewrite(path, DOCUMENT, change)
    with pytest.raises(jl.InputError, match=key):
        jl.load(path)
