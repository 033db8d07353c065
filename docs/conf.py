"""The manual as a site: sphinx-build -W docs build/site"""

import lbsurv

project, release = "lbsurv", lbsurv.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", f"lbsurv {release}"
html_show_copyright = html_copy_source = html_use_index = html_domain_indices = False
html_static_path, html_css_files = ["_static"], ["manual.css"]
myst_heading_anchors = 3
smartquotes_action = "D"  # Quotes stay straight, since the docstrings quote code.

default_role = "code"
add_module_names = False
toc_object_entries_show_parents = "hide"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_param = napoleon_use_rtype = False
napoleon_use_ivar = strip_signature_backslash = True  # The second keeps the _ of `result_`.

# Users make these themselves. The constructors of the other classes are internal.
_MADE_BY_USERS = ("lbsurv.families.", "lbsurv.sklearn.")
_GIVEN_TO_USERS = ("Family", "Distribution")


def _without_internal_constructors(app, what, name, obj, options, signature, returns):
    is_public = name.startswith(_MADE_BY_USERS) and not name.endswith(_GIVEN_TO_USERS)
    return ("", None) if what == "class" and not is_public else None


def setup(app):
    app.connect("autodoc-process-signature", _without_internal_constructors)
