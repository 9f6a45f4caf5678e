"""Sphinx's settings."""

from torchbnp.base.version import __version__

project = "torchbnp"
release = __version__
extensions = ["myst_nb"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
nb_execution_mode = "off"  # the build has run them
