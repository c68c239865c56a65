"""Run `on_two_devices.py` in a process of its own, since JAX fixes the number of its devices when it starts."""

import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize("marks", ["not slow", pytest.param("slow", marks=pytest.mark.slow)])
def test_inside_shard_map(marks):
    command = [sys.executable, "-m", "pytest", "-q", "-m", marks, str(Path(__file__).with_name("on_two_devices.py"))]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    run = subprocess.run(command, env=environment, capture_output=True, text=True, check=False, timeout=600)
    assert run.returncode == 0, run.stdout + run.stderr
