"""A kernel that is kept on disk must not outlive anything that was compiled into it."""

from typing import NamedTuple

from regcvx.inputs.jit import jit


def record_of(name, fields):
    return NamedTuple(name, fields)


def fingerprint(name="Outer", inner=("a", "b")):
    record = record_of(name, [("part", record_of("Inner", [(each, int) for each in inner]))])

    def kernel(value: record):
        return value.part.a

    return jit()(kernel).fingerprint


def test_a_record_that_is_renamed_or_reordered_compiles_its_kernels_again():
    assert fingerprint() == fingerprint()
    assert len({fingerprint(), fingerprint("Other"), fingerprint(inner=("b", "a"))}) == 3
