"""Ctrl-C must end the command with status 130, wherever it lands. Each model sends the signal to its own process."""

import signal
import sys

import pytest

MODEL = """
import gc, signal, time

def press(*_):
    signal.raise_signal(signal.SIGINT)

def in_a_destructor():
    type("Garbage", (), {"__del__": press})()

def in_the_garbage_collector():
    gc.callbacks.append(lambda phase, _: phase == "stop" and (gc.callbacks.pop(), press()))
    gc.collect()

def in_a_bare_except():
    try:
        press()
    except BaseException:
        pass

def in_an_extension_module():
    try:
        press()
    except KeyboardInterrupt:
        raise ImportError("initialization failed") from None

def build(where=""):
    globals()[where]()
    for _ in range(6000):  # a long start, which the interrupt must cut short
        time.sleep(0.01)
    print("not interrupted")
    return lambda x: x - 1, 0.0
"""


@pytest.fixture(autouse=True)
def usual_handler():
    """A test run in the background of a shell starts with the signal ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.slow_except("press", "in_a_destructor", "in_a_bare_except", "in_an_extension_module")
@pytest.mark.parametrize(
    "where", ["press", "in_a_destructor", "in_the_garbage_collector", "in_a_bare_except", "in_an_extension_module"]
)
def test_an_interrupt_is_never_lost(newtonx, where):
    hook = sys.unraisablehook
    assert newtonx("solve", MODEL, "--set", f"where={where}") == (130, "", "interrupted\n")
    assert (signal.getsignal(signal.SIGINT), sys.unraisablehook) == (signal.default_int_handler, hook)


def test_an_interrupt_before_the_command_is_chosen(newtonx, monkeypatch):
    monkeypatch.setattr("newtonx.cli.main._parser", lambda: signal.raise_signal(signal.SIGINT))
    assert newtonx("solve", "") == (130, "", "interrupted\n")


def test_a_signal_during_the_solve_keeps_the_best_iterate(newtonx, monkeypatch, tmp_path):
    monkeypatch.setattr(
        "newtonx.nonlinear.display.Display.__call__", lambda _, row: row.step and signal.raise_signal(signal.SIGINT)
    )
    status, _, err = newtonx("solve", "def build(): return lambda x: x**2 - 4, 4.0")
    assert (status, "interrupted.npy" in err, (tmp_path / "interrupted.npy").exists()) == (130, True, True)


def test_an_ignored_signal_stays_ignored(newtonx):
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    model = "import signal\nsignal.raise_signal(signal.SIGINT)\ndef build(): return lambda x: x - 1, 0.0"
    assert newtonx("solve", model)[0] == 0
