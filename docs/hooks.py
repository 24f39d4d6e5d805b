"""MkDocs hooks that bring `tutorials/` into the site, while links stay right for readers of the repository."""

from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]


def on_files(files: Files, config: Any) -> Files:
    for path in sorted(ROOT.glob("tutorials/*")):
        files.append(File(f"tutorials/{path.name}", str(ROOT), config.site_dir, config.use_directory_urls))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    # In the repository the two folders are siblings; in the site the tutorials lie inside the manual.
    return markdown.replace("](../docs/", "](../").replace("](../tutorials/", "](tutorials/")
