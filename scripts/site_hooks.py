"""MkDocs hooks that bring the README and the files that the manual links to into the site.

The pages link to each other as they lie in the repository, so that they read well there too.
"""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
OUTSIDE = (
    "CONTRIBUTING.md",
    "CITATION.cff",
    "LICENSE",
    "examples/*.py",
    "src/*/sample_images/README.md",
)


def on_files(files, config):
    """Add the files from outside docs/."""
    paths = {path.relative_to(ROOT).as_posix(): path for own in OUTSIDE for path in ROOT.glob(own)}
    for name, path in (paths | {"index.md": ROOT / "README.md"}).items():
        files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def _with_source(link):
    """Return a link to an example, followed by the script itself."""
    return f"{link[0]}\n\n```python\n{(ROOT / link[1]).read_text('utf-8')}```"


def on_page_markdown(markdown, page, **_):
    """Fill the gallery in, and point links into docs/ and out of it to their place in the site."""
    if page.file.src_uri == "gallery.md":
        markdown = re.sub(r"(?m)^\[(examples/\w+\.py)\].*$", _with_source, markdown)
    return markdown.replace("](docs/", "](").replace("](../", "](")
