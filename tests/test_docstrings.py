"""Every public name explains its own arguments, and has an example that runs."""

import doctest
import inspect
import re

import pytest

import lightning_drmad
from tests.support.models import seed

each_public_name = pytest.mark.parametrize("name", lightning_drmad.__all__)


class IgnoresUnaskedOutput(doctest.OutputChecker):
    """A Trainer prints its progress, which the examples leave out."""

    def check_output(self, want, got, flags):
        return not want or super().check_output(want, got, flags)


@each_public_name
def test_the_docstring_lists_the_arguments(name):
    public = getattr(lightning_drmad, name)
    is_exception = isinstance(public, type) and issubclass(public, Exception)
    for each in [] if is_exception else filter(None, [public, getattr(public, "fit", None)]):
        listed = re.findall(r"^ +(\w+): ", each.__doc__ or "", re.MULTILINE)
        assert [argument for argument in inspect.signature(each).parameters if argument not in ("self", *listed)] == []


@each_public_name
def test_the_example_runs(name):
    example = doctest.DocTestParser().get_doctest(getattr(lightning_drmad, name).__doc__, {}, name, None, 0)
    assert any(name in statement.source for statement in example.examples)
    seed()
    assert doctest.DocTestRunner(IgnoresUnaskedOutput(), optionflags=doctest.ELLIPSIS).run(example).failed == 0
