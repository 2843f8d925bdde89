"""The documentation site: sphinx-build -W docs build/site"""

project = "oslrjax"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", "oslrjax", False
# Small enough for output of 100 columns.
html_theme_options = {"light_css_variables": {"code-font-size": "72%"}}
myst_heading_anchors = 3
highlight_language = "none"
default_role = "code"
autodoc_default_options = {"members": True, "exclude-members": "__init__, __new__"}
autodoc_typehints, autodoc_class_signature = "none", "separated"
napoleon_use_ivar = True
