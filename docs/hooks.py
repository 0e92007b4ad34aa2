"""What MkDocs adds to the pages. As a script, it rewrites the table of formats and draws the pages' pictures."""

import contextlib
import html
import re
import sys
from pathlib import Path
from typing import Any

DOCS = Path(__file__).parent
ILLUSTRATED = ("dlra.md", "sketching.md", "tutorial.md", "gallery.md")


def on_files(files: Any, config: Any) -> Any:
    """The README is the front page, and the files to which it links go with the site."""
    from mkdocs.structure.files import File

    for source, page in {
        "README.md": "index.md",
        "CHANGELOG.md": "CHANGELOG.md",
        "CONTRIBUTING.md": "CONTRIBUTING.md",
        "LICENSE": "LICENSE.md",
    }.items():
        text = (DOCS.parent / source).read_text().replace("](docs/", "](").replace("](LICENSE)", "](LICENSE.md)")
        files.append(File.generated(config, page, content=text))
    for path in (DOCS.parent / "examples").glob("*.py"):
        files.append(File.generated(config, f"examples/{path.name}.txt", content=path.read_text()))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    markdown = markdown.replace("](../CHANGELOG.md", "](CHANGELOG.md")
    return re.sub(r"\]\((?:\.\./)?(examples/\w+\.py)\)", r"](\1.txt)", markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Turn LaTeX into MathML, which a browser typesets with no script and no network."""
    from latex2mathml.converter import convert

    def typeset(match: re.Match[str]) -> str:
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return re.sub(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', typeset, content, flags=re.S)


def table_of_formats() -> str:
    from torch_sdlra.formats.capabilities import CAPABILITIES, FORMATS

    lines = ["| feature | matrix | tree | system | where it is refused |", "|---|---|---|---|---|"]
    for name, (formats, cure) in CAPABILITIES.items():
        cells = [name if " " in name else f"`{name}`", *("yes" if x in formats else "no" for x in FORMATS), cure]
        if "no" in cells:
            lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines) + "\n"


def draw_pictures(page: str) -> None:
    namespace = {"__name__": "__main__"}
    with contextlib.chdir(DOCS / "images"):
        for block in re.findall(r"```python\n(.*?)```", (DOCS / page).read_text(), re.S):
            exec(block, namespace)


if __name__ == "__main__":
    formats = DOCS / "formats.md"
    formats.write_text(re.sub(r"\| feature .*\n(\|.*\n)*", table_of_formats(), formats.read_text()))
    for name in sys.argv[1:] or ILLUSTRATED:
        draw_pictures(name)
