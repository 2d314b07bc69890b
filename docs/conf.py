"""The manual as a site: sphinx-build -W docs build/site"""

import stepformula

project, release = "stepformula", stepformula.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "code"
smartquotes = False

autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", f"stepformula {release}"
html_show_copyright = html_show_sourcelink = html_copy_source = False
