"""The documentation site: sphinx-build -W docs build/site"""

project = "oslrjax"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", "oslrjax", False
# Small enough for output of 100 columns.
html_theme_options = {"light_css_variables": {"code-font-size": "72%"}}
html_static_path, html_css_files = ["static"], ["wrap.css"]
myst_heading_anchors = 3
highlight_language = "none"
default_role = "code"
autodoc_default_options = {"members": True, "exclude-members": "__init__, __new__"}
autodoc_typehints, autodoc_class_signature = "none", "separated"
# Several names can then share one description.
napoleon_use_param, napoleon_custom_sections = False, [("Attributes", "params_style")]


def setup(app):
    def skip(app, what, name, own, skip, options):
        """A named tuple's fields have no docstrings of ours."""
        return str(own.__doc__).startswith("Alias for field") or None

    app.connect("autodoc-skip-member", skip)
