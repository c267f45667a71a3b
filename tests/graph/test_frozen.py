"""Copies of a user's NumPy code, which later assignments must not reach."""

import dataclasses
import functools
import pickle
import sys
import threading
import types

import numpy as np
import pandas as pd
import pytest

from ltrc_pp.graph.frozen import FrozenValues, frozen

# Each script defines f, with f(1) = 3, and then changes what f reads.
SCRIPTS = {
    "global": ("k = 2\nf = lambda x: x + k", "k = 9"),
    "helper": ("k = 2\ndef g(x): return [x + k for _ in 'a'][0]\nf = lambda x: g(x)", "k = 9"),
    "array": ("a = np.array([2.0])\nf = lambda x: x + a[0]", "a[0] = 9"),
    "frame": ("t = pd.DataFrame({'k': [2]})\nf = lambda x: x + t.k[0]", "t.loc[0, 'k'] = 9"),
    "query": ("k = 2\nf = lambda x: x + len(pd.DataFrame({'a': range(9)}).query('a < @k'))", "k = 9"),
    "default": ("a = [2]\ndef f(x, a=a): return x + a[0]", "a[0] = 9"),
    "closure": (
        "def make():\n k = 2\n def put(v):\n  nonlocal k\n  k = v\n return (lambda x: x + k), put\nf, put = make()",
        "put(9)",
    ),
    "partial": (
        "k = 2\nf = functools.partial(lambda x, d: x + k * d['a'], d={'a': 1})",
        "k = f.keywords['d']['a'] = 9",
    ),
    "vectorized": ("k = 2\nf = np.vectorize(lambda x: x + k)", "k = 9"),
    "cached": ("k = 2\nf = functools.cache(lambda x: x + k)", "k = 9"),
    "recursive": ("k = 2\ndef f(x): return 1 + f(x - 1) if x else k", "k = 9"),
    "settings": ("s = types.SimpleNamespace(k=2)\nf = lambda x: x + s.k", "s.k = 9"),
    "class attribute": (
        "class A:\n k = 1\n def g(self): return self.k\nclass B(A):\n def __call__(self, x): return x + j + super().g()"
        "\nf = B()\nj = 1",
        "A.k = j = 9",
    ),
    "method of a dataclass": (
        "@dataclasses.dataclass(frozen=True)\nclass A:\n a: list\n @property\n def k(self): return self.a[0] * j\n"
        " def g(self, x): return x + self.k\nj = 1\nf = A([2]).g",
        "f.__self__.a[0] = j = 9",
    ),
    "slots": ("class A:\n __slots__ = ('k',)\ns = A()\ns.k = 2\nf = lambda x: x + s.k", "s.k = 9"),
    "beside a lock": ("class A: pass\ns = A()\ns.k = 2\ns.lock = threading.Lock()\nf = lambda x: x + s.k", "s.k = 9"),
}


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_copy_keeps_what_a_function_read(name):
    modules = (np, pd, functools, types, dataclasses, threading)
    scope = {"__name__": "__main__"} | dict(
        zip(("np", "pd", "functools", "types", "dataclasses", "threading"), modules)
    )
    definition, change = SCRIPTS[name]
    exec(definition, scope)
    copy = frozen(scope["f"])
    exec(change, scope)
    assert scope["f"](1) != 3
    assert copy(1) == 3
    if name not in ("beside a lock", "query"):
        assert pickle.loads(pickle.dumps(FrozenValues(f=copy)))["f"](1) == 3


def test_a_copy_keeps_the_settings_in_a_module_of_the_users(monkeypatch):
    settings = types.ModuleType("study_settings")
    monkeypatch.setitem(sys.modules, "study_settings", settings)
    exec("cut = 2\ndef above(x): return x > cut", vars(settings))
    copy = frozen(lambda x: settings.cut + settings.above(x))
    settings.cut = 9
    assert copy(5) == 3


def test_a_librarys_function_is_not_copied():
    assert frozen(np.quantile) is np.quantile
    assert frozen(pd.Series) is pd.Series
