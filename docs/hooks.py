"""What lets MkDocs build pages that also read well in the repository."""

import re
from pathlib import Path

from mkdocs.structure.files import File

README = Path(__file__).parents[1] / "README.md"


def on_config(config):
    # Anchors as a repository's viewer makes them, so that one link serves both.
    config.mdx_configs["toc"]["slugify"] = lambda text, _: re.sub(r"[^\w -]", "", text).lower().replace(" ", "-")


def on_files(files, config):
    """The README is the home page."""
    text = re.sub(r"\]\((?!docs/|#|\w+:)", "](../", README.read_text(encoding="utf-8")).replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=text))


def on_page_markdown(markdown, **_):
    """The site does not hold the rest of the repository, so a link there becomes its text."""
    return re.sub(r"\[([^\]]*)\]\(\.\./[^)]*\)", r"\1", markdown)
