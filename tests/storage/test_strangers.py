"""A file from a stranger runs nothing and costs little, and a file of one's own stays one's own.

LTRC_FUZZ multiplies the number of random cases.
"""

import copy
import os
import random
from contextlib import suppress
from functools import cache

import h5py
import numpy as np
import pytest
from support import class_fit, small, small_fit, small_tables

import ltrc_pp as lp
from ltrc_pp.storage import container
from ltrc_pp.storage.saving import to_state

FUZZ = int(os.environ.get("LTRC_FUZZ", 1))
CODE = "open('ran', 'w').close()"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    assert not (tmp_path / "ran").exists()


def load_with(**design):
    state = to_state(small_fit()._results, True)
    container.write("sent.nc", state | {"design": state["design"] | design})
    return lp.load("sent.nc")


@pytest.mark.parametrize(
    "terms",
    [
        f"(center({CODE}) ~ 1 | id)",
        f"[center({CODE}) ~ 1]",
        f"{{{CODE}}}",
        "I(1 << 10**10)",
        f"bs(time, _state={CODE})",
        f"I(f'{{{CODE}}}')",
    ],
)
def test_no_code_runs_while_a_formula_is_read(terms):
    with pytest.raises(lp.FormulaError):
        load_with(longitudinal={"y": f"y ~ {terms} + (1 | id)"})


COSTLY = {
    "constant in it is too large": ["I(time * 9**9**9)", "I(time * k**k**k)"],
    "1,000 terms": ["*".join(f"x{i}" for i in range(30)), "(a + b + c)**999999999", "(a + b + c + d + e + f)**9"],
    "factors in one term": [":".join(f"x{i}" for i in range(30))],
    "characters": ["time + " * 5000 + "time"],
    "nesting": ["I(" + "-" * 500 + "time)"],
    "knots": ["ns(time, 10**9)", "cr(time, 10**9)", "bs(time, knots=many)"],
    "degrees": ["poly(time, 10**9)", "bs(time, degree=10**6)"],
    "needs numbers": ["I(time + [1] * 10**10)", "I('a' * 10**10)", "I('%9999999999d' % 1)"],
    "different lengths": ["I([[1], [2]] == [1, 2, 3])", "maximum([[1], [2]], [1, 2, 3])"],
    "values in a constant": ["isin(time, [" + "many, " * 20 + "])"],
    "2,000 columns": ["poly(time, 30, True):poly(x, 30, True):poly(entry, 30, True)"],
    "digits": ["round(time, 10**9)"],
}


@pytest.mark.parametrize(
    ("message", "terms"), [(key, each) for key, own in COSTLY.items() for each in own], ids=lambda text: text[:25]
)
def test_a_costly_formula_is_refused(message, terms):
    model, constants = {"y": f"y ~ {terms} + (1 | id)"}, {"k": 9, "many": [1.0] * 1000}
    with pytest.raises((lp.FormulaError, lp.DataError)):
        load_with(longitudinal=model, constants=constants)
    with pytest.raises(lp.FormulaError, match=message):
        small(longitudinal=model, context=constants)


def test_an_empty_array_cannot_be_longer_than_all_that_the_file_holds():
    container.write("sent.nc", to_state(small_fit()._results, True) | {"more": np.empty((10**9, 0))})
    with pytest.raises(lp.DataError, match="damaged"):
        lp.load("sent.nc")


@pytest.mark.parametrize(
    "change",
    [
        lambda file: file.create_dataset("huge", (10**6, 10**6), float),
        lambda file: file.create_dataset("packed", data=np.zeros(10**7), compression="gzip"),
        lambda file: file.create_dataset("chunk", (1,), float, maxshape=(None,), chunks=(10**8,)),
        lambda file: file.create_dataset("outside", (1,), "u1", external=[("other.nc", 0, 1)]),
        lambda file: file.create_dataset("text", data="a"),
        lambda file: file.update(link=h5py.ExternalLink("other.nc", "/state")),
    ],
)
def test_arrays_that_the_file_only_declares_are_not_read(change):
    for name in ("fit.nc", "other.nc"):
        small_fit().save(name)
    with h5py.File("fit.nc", "r+") as file:
        change(file)
    with pytest.raises(lp.DataError, match=r"fit\.nc' (declares|is not a saved fit)"):
        lp.load("fit.nc")


PIECES = [*"()[]{}+-*/:^|~`'\",.=<%#\\ \n", "**", "||", "%in%", "time", "x", "arm", "id", "y", "0", "1", "9**9", CODE]
PIECES += ["I(", "C(", "np.", "center(", "ns(", "poly(", "log(", "strata(", "value(", "lambda:", "__class__", "1e999"]


def test_any_text_is_a_model_or_a_clear_refusal():
    rng, outcomes, tables = random.Random(0), set(), small_tables(30)
    for _ in range(500 * FUZZ):
        texts = ["y ~ center(time) + (1 + time | id)", "Surv(entry, exit, event) ~ value(y) + ns(x, 2) + C(arm)"]
        for _ in range(rng.randint(1, 3)):
            which = rng.randrange(2)
            place = rng.randrange(len(texts[which]) + 1)
            texts[which] = texts[which][:place] + rng.choice(PIECES) + texts[which][place + rng.choice([0, 0, 1, 4]) :]
        try:
            outcomes.add(type(lp.JointModel(*texts, *tables, time="time")))
        except (lp.FormulaError, lp.DataError, lp.DataWarning) as error:
            outcomes.add(type(error))
    assert outcomes >= {lp.JointModel, lp.FormulaError}


@cache
def rich_fit():
    terms = "Surv(entry, exit, event) ~ value(y) + ns(x, 2) + strata(arm)"
    return small(
        *small_tables(120), longitudinal="scale(y) ~ C(arm) + (1 | id)", survival=terms, baseline="spline"
    ).fit()


def places(state):
    for key, value in state.items() if isinstance(state, dict) else enumerate(state):
        yield state, key
        if isinstance(value, dict | list):
            yield from places(value)


@pytest.mark.medium
@pytest.mark.parametrize("fit", [rich_fit, class_fit])
def test_any_state_with_a_good_checksum_opens_or_is_refused(fit, monkeypatch):
    rng, refused, read = random.Random(0), 0, container.read
    junk = [
        None,
        -1,
        0,
        10**12,
        1e308,
        "x",
        CODE,
        [],
        {},
        [[]],
        True,
        np.zeros(3),
        np.full((2, 2), 10**12),
        [10**9] * 3,
    ]
    fit().save("fit.nc")
    for _ in range(150 * FUZZ):
        version, state = read("fit.nc")
        holder, key = rng.choice(list(places(state)))
        holder[key] = rng.choice(junk)
        monkeypatch.setattr(container, "read", lambda path, own=(version, state): own)
        try:
            assert len(lp.load("fit.nc").params) == len(fit().params)
        except (lp.DataError, lp.FormulaError):
            refused += 1
    assert refused > 75 * FUZZ


@pytest.mark.parametrize("fit", [small_fit, pytest.param(class_fit, marks=pytest.mark.medium)])
def test_a_state_with_any_array_a_row_short_is_refused(fit, monkeypatch):
    fit().save("fit.nc")
    version, whole = container.read("fit.nc")
    opened = []
    for number, (holder, key) in enumerate(places(whole)):
        if not isinstance(holder[key], np.ndarray) or len(holder[key]) == 0:
            continue
        if holder is whole["follow_up"]["gaps"]:  # of which there may be any number
            continue
        state = copy.deepcopy(whole)
        short_holder, _ = list(places(state))[number]
        short_holder[key] = holder[key][:-1]
        monkeypatch.setattr(container, "read", lambda path, state=state: (version, state))
        with suppress(lp.DataError):
            lp.load("fit.nc")
            opened.append(key)
    assert not opened


def test_a_file_with_any_bytes_changed_is_the_same_fit_or_is_refused(tmp_path):
    small_fit().save("fit.nc")
    rng, content, refused = random.Random(0), (tmp_path / "fit.nc").read_bytes(), 0
    for _ in range(40 * FUZZ):
        changed = bytearray(content)
        changed[rng.randrange(len(content))] ^= 1 << rng.randrange(8)
        (tmp_path / "sent.nc").write_bytes(changed)
        try:
            assert lp.load("sent.nc").params.equals(small_fit().params)
        except lp.DataError:
            refused += 1
    assert refused


@pytest.mark.skipif(os.name != "posix", reason="needs permissions and links")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_over_a_file_keeps_its_permissions_and_follows_a_link(mode, tmp_path):
    small_fit().save("fit.nc", data=False)
    os.chmod("fit.nc", mode)
    os.symlink("fit.nc", "link.nc")
    small_fit().save("link.nc")
    assert os.stat("fit.nc").st_mode & 0o777 == mode and os.path.islink("link.nc")
    assert lp.load("fit.nc").random_effects.equals(small_fit().random_effects)
