"""Where the package cannot run, it says so as it is imported."""

import importlib
import sys

import pytest

import distkrylov


def test_windows_is_pointed_to_wsl(monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ImportError, match="Windows.*WSL"):
        patch.setattr(sys, "platform", "win32")
        importlib.reload(distkrylov)
