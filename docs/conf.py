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
html_static_path = html_css_files = ["site.css"]
html_show_copyright = html_show_sourcelink = html_copy_source = False


def _not_ours(app, what, name, member, skip, options):
    """Leave out what the estimators inherit from scikit-learn, which its own manual describes."""
    inherited = str(getattr(member, "__module__", "")).startswith("sklearn.")
    return True if inherited or name.endswith("_request") else None


def _no_constructor(app, what, name, member, options, signature, returns):
    """Results are made by the searches, so their constructors are internal."""
    return ("", None) if what == "class" and name.endswith("Results") else None


def setup(app):
    app.connect("autodoc-process-signature", _no_constructor)
    app.connect("autodoc-skip-member", _not_ours)
