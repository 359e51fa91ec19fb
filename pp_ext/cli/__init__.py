"""The `pp-ext` command. Nothing here imports pandapower until the arguments have been read."""

from pp_ext.cli.process import main

__all__ = ["main"]
