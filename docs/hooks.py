"""For MkDocs: pages and notebooks that lie outside this folder join it."""

from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]


def on_files(files, config):
    outside = {"index.md": ROOT / "README.md", "contributing.md": ROOT / "CONTRIBUTING.md"}
    outside["changelog.md"] = ROOT / "CHANGELOG.md"
    outside |= {f"notebooks/{path.name}": path for path in ROOT.glob("notebooks/*.ipynb")}
    for name, path in outside.items():
        files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, **_):
    moves = {"docs/": "", "../notebooks/": "notebooks/", "../CONTRIBUTING": "contributing"}
    for old, new in (moves | {"CONTRIBUTING": "contributing", "CHANGELOG": "changelog"}).items():
        markdown = markdown.replace(f"]({old}", f"]({new}")
    return markdown
