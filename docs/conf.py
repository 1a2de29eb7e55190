"""Sphinx settings."""

import os

import pairclust

project = "pairclust"
author = "the pairclust developers"
release = pairclust.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["deflist", "dollarmath"]
myst_heading_anchors = 3
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]
html_theme = "furo"
html_title = "pairclust"
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["outputs.css"]
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"
napoleon_use_ivar = True

# Every build runs the code afresh, and an error or a warning in it fails the build.
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_show_tb = True
nb_execution_timeout = 300
nb_output_stderr = "error"
nb_merge_streams = True
# The kernels need their own backend to show figures, and progress bars write to stderr.
os.environ.pop("MPLBACKEND", None)
os.environ["TQDM_DISABLE"] = "1"
