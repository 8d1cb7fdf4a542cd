"""Every public class has an example in its docstring, and every example gives what it shows."""

import doctest
import inspect

import pytest
import torch

import torchmix as tm
import torchmix.lightning
import torchmix.sklearn

MODULES = (tm, tm.means, tm.covariances, tm.simulate, tm.lightning, tm.sklearn)
PUBLIC = {
    f"{module.__name__}.{name}": value
    for module in MODULES
    for name in module.__all__
    if callable(value := getattr(module, name))
    and value not in (tm.TorchmixError, tm.TorchmixWarning)
}


@pytest.mark.parametrize("name", PUBLIC)
def test_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    with torch.random.fork_rng([]):
        for test in doctest.DocTestFinder().find(PUBLIC[name], name, globs={}):
            runner.run(test)
    assert not runner.failures
    assert runner.tries or not inspect.isclass(PUBLIC[name]), "A public class needs an example."
