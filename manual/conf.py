"""Sphinx's settings. build.py gathers the pages."""

from docutils import nodes
from latex2mathml.converter import convert

project = html_title = "proxform"
extensions = ["myst_nb", "sphinx.ext.autodoc"]
html_theme, html_static_path, html_css_files = "furo", ["static"], ["site.css"]
html_show_copyright = html_copy_source = add_module_names = smartquotes = False
html_math_renderer = "mathml"  # browsers typeset it themselves, with no script and no network
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode, nb_merge_streams = "off", True
default_role, autodoc_typehints = "code", "none"


def mathml(template, display):
    def visit(writer, node):
        if "\\" in (typeset := convert(node.astext(), display=display)):
            raise ValueError(f"The formula {node.astext()} has a command that cannot be typeset.")
        writer.body.append(template.format(typeset))
        raise nodes.SkipNode

    return visit, None


def require_alternative_text(app, tree):
    for image in tree.findall(nodes.image):
        if not image.get("alt"):
            raise ValueError(f"A figure in {app.env.docname} needs the cell metadata mystnb.image.alt.")


def setup(app):
    app.add_html_math_renderer(
        "mathml", mathml("{}", "inline"), mathml('<div class="formula">{}</div>', "block")
    )
    app.connect("doctree-read", require_alternative_text)
