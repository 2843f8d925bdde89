"""The documentation site: sphinx-build -W docs build/site"""

project = "oslrjax"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", "oslrjax", False
myst_heading_anchors = 3
highlight_language = "none"
default_role = "code"
autodoc_default_options = {"members": True}
autodoc_typehints, autodoc_class_signature = "none", "separated"
autodoc_default_options["exclude-members"] = "__init__, __new__"
napoleon_use_ivar = True
