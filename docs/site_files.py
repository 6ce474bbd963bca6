"""A MkDocs hook that lays the site out as the repository is, so that one relative link works in both."""

from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

_PUBLISHED = ("*.md", "docs/*.md", "docs/*.png", "pyproject.toml", "conf/**/*.y*ml", "conf/**/*.py", "notebooks/*.py")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """The theme's files, the pages, and the repository's files that the pages link to."""
    root = Path(config.config_file_path).parent
    paths = [path.relative_to(root).as_posix() for pattern in _PUBLISHED for path in sorted(root.glob(pattern))]
    own = [File(path, str(root), config.site_dir, config.use_directory_urls) for path in paths]
    return Files([*(file for file in files if file.src_dir != config.docs_dir), *own])
