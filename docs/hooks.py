"""What the site has beyond the plain pages: the README, the demos' scripts, and the docstrings."""

import ast
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
MEMBERS = {
    "Optimizer": ["ask", "tell"],
    "Twin": ["learn", "predict", "value_and_gradient", "gradient_error", "explain", "save", "load"],
}


def on_files(files, config):
    readme = (ROOT / "README.md").read_text().replace("](docs/", "](")
    readme = re.sub(r"\[([^\]]*)\]\(CITATION.cff\)", r"`\1`", readme)
    files.append(File.generated(config, "index.md", content=readme))
    return files


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri == "api.md":
        markdown = markdown.partition("| Name |")[0] + "".join(_docstrings())
    markdown = re.sub(r"^Script: \[.*\]\(\.\./(demos/\S+)\)$", _script, markdown, flags=re.M)
    return markdown.replace("](../README.md", "](index.md")


def _script(link):
    code = (ROOT / link[1]).read_text()
    return f"<details markdown><summary>{link[1]}</summary>\n\n```python\n{code}```\n\n</details>"


def _docstrings():
    imports = ast.parse((ROOT / "fenics_solo" / "__init__.pyi").read_text()).body
    names = {it.names[0].name: it.module for it in imports if isinstance(it, ast.ImportFrom)}
    table = (ROOT / "docs" / "api.md").read_text()
    for name in sorted(names, key=lambda name: table.index(f"`{name}`")):
        members = MEMBERS.get(name, ["solve"] * name.endswith("Solver"))
        yield (
            f"::: fenics_solo.{names[name]}.{name}\n    options:\n"
            f"      members: {members}\n      inherited_members: {members}\n\n"
        )
