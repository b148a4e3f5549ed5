"""Whenever a test has a reader refuse its input, the options that the message proposes are tried."""

import ast
import inspect
import re
import traceback
import warnings

import pytest

import jaxdemog as jd

READERS = [reader.__wrapped__ for reader in (jd.read_counts, jd.episodes, jd.tabulate)]
PROPOSAL = re.compile(r"""(?<![\w=])(\w+)=("[^"]*"|'[^']*'|\([^)]*\)|\[[^]]*\]|\{[^}]*\}|-?\d+(?:\.\d+)?|True|False)""")


def call_of(error):
    """The reader that was called, and its arguments, which the frame that wraps it still has."""
    for frame, _ in traceback.walk_tb(error.__traceback__):
        if frame.f_code is jd.read_counts.__code__ and (reader := frame.f_locals["fn"]) in READERS:
            given = inspect.signature(reader).bind(*frame.f_locals["args"], **frame.f_locals["kwargs"])
            return reader, given.arguments
    return None, {}


def refusal(reader, arguments):
    with warnings.catch_warnings(action="ignore"):
        try:
            reader(**arguments)
        except jd.InputError as error:
            return str(error)
    return ""


def proposals(message, reader, given):
    """The first sentence tells what is wrong, and may quote what was given."""
    for name, text in PROPOSAL.findall(message.partition(". ")[2]):
        if name in inspect.signature(reader).parameters and (value := ast.literal_eval(text)) != given.get(name):
            both = isinstance(value, dict) and isinstance(given.get(name), dict)
            yield name, given[name] | value if both else value


def failed_remedies(error):
    """A remedy may bring another fault to light, but must not itself be refused, nor leave the message as it was."""
    reader, given = call_of(error)
    proposed = list(proposals(str(error), reader, given)) if reader else []
    if not proposed or refusal(reader, given) != str(error):  # the test has since changed its files
        return []
    failed = []
    for name, value in proposed:
        said = refusal(reader, given | {name: value})
        complaint = said.partition(". ")[0]
        if said == str(error) or re.search(rf"\b{name}=|`{name}`|has no (column|row)|no column", complaint):
            failed.append(f"{error}\n  With {name}={value!r}: {said}")
    return failed


@pytest.fixture(autouse=True)
def _remedies_work(monkeypatch):
    errors = []
    monkeypatch.setattr(jd.InputError, "__init__", lambda self, *_: errors.append(self), raising=False)
    yield
    if failed := [text for error in list(errors) for text in failed_remedies(error)]:
        pytest.fail("\n".join(failed), pytrace=False)
