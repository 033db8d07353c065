"""The compiled code on machines other than this one, and when it cannot be trusted."""

import re

import pytest

from lbsurv.kernel import program

binding = pytest.importorskip("llvmlite.binding")


@pytest.mark.parametrize(
    ("triple", "processor"),
    [
        ("x86_64-pc-windows-msvc", "x86-64"),
        ("x86_64-pc-windows-msvc", "haswell"),
        ("x86_64-pc-windows-msvc", "skylake-avx512"),
        ("arm64-apple-darwin", "apple-a12"),
        ("aarch64-unknown-linux-gnu", "generic"),
    ],
)
def test_the_code_needs_no_outside_symbol(triple, processor):
    """A call of fma or of Windows' stack probe would end the process, as nothing supplies them."""
    from lbsurv.kernel.codegen import for_target
    from lbsurv.kernel.interpreter import interpreter_module

    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    try:
        module, machine = for_target(interpreter_module(), triple, processor, "")
    except RuntimeError:
        pytest.skip("this llvmlite cannot write for that processor")
    assembly = machine.emit_assembly(module)
    own = set(re.findall(r"^([\w.$@]+):", assembly, re.MULTILINE))
    called = re.findall(r"^\s+(?:callq?|jmpq?|bl?)\s+([\w.$]+)", assembly, re.MULTILINE)
    addressed = re.findall(
        r"movabsq\s+\$([A-Za-z_.][\w.$@]*)|adrp\s+\w+, (?::got:)?([\w.$]+)", assembly
    )
    used = {*called, *("".join(pair) for pair in addressed)}
    assert any("section" in name for name in used) and used <= own


def test_code_that_gives_a_wrong_answer_is_not_used(monkeypatch):
    from lbsurv.kernel import interpreter

    monkeypatch.delenv("LBSURV_KERNEL", raising=False)
    assert program.interpreter.__wrapped__() is not None
    monkeypatch.setitem(interpreter._ARITHMETIC, interpreter.Operation.DIVIDE, lambda a, b: b / a)
    with pytest.warns(UserWarning, match="wrong answer"):
        assert program.interpreter.__wrapped__() is None
