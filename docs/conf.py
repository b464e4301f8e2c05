"""Sphinx settings. `api_reference.py` builds the API page from the docstrings."""

import sys
from pathlib import Path

import hazardry

sys.path.insert(0, str(Path(__file__).parent))

project, release = "hazardry", hazardry.__version__
extensions = ["myst_parser", "sphinx.ext.napoleon", "api_reference"]
default_role = "literal"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
napoleon_use_ivar = True
napoleon_use_param = False
toc_object_entries = False
html_theme_options = {"page_width": "1200px"}
