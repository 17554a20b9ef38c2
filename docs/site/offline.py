"""Make the site whole without the repository, a server or a network."""

import json
import os
import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[2]
LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")
WORKER = """\
// A page that is opened from disk may not start a worker from a file, so the search gets its source as a blob.
if (location.protocol === "file:") {{
  const source = URL.createObjectURL(new Blob([{source}], {{ type: "text/javascript" }}));
  window.Worker = class extends Worker {{ constructor() {{ super(source); }} }};
}}
"""


def target(link: str, file: File) -> Path:
    return (Path(file.abs_src_path).parent / link).resolve()


def address(path: Path) -> str:
    """Where a file of the repository stands in the site."""
    name = path.relative_to(ROOT).as_posix()
    return name.removeprefix("docs/") if name.startswith("docs/") else f"repository/{name}"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add what the pages link to outside ``docs/``, and the search's worker."""
    unread = list(files.documentation_pages())
    while unread:
        page = unread.pop()
        for path in (target(link, page) for link in LINK.findall(page.content_string)):
            if path.is_file() and not files.get_file_from_path(address(path)):
                files.append(added := File(address(path), None, config.site_dir, use_directory_urls=False))
                added.abs_src_path = str(path)
                unread += [added] if added.is_documentation_page() else []

    (worker,) = (file for file in files if re.search(r"workers/search\..*\.js$", file.src_uri))
    shim = File("site/iframe-worker.js", None, config.site_dir, use_directory_urls=False)
    shim.content_string = WORKER.format(source=json.dumps(worker.content_string))
    files.append(shim)
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    def within_site(link: re.Match[str]) -> str:
        path = target(link[0], page.file)
        here = Path(page.file.src_uri).parent
        return Path(os.path.relpath(address(path), here)).as_posix() if path.is_file() else link[0]

    return LINK.sub(within_site, markdown)
