"""MkDocs hooks that lay the site out as the repository is, so that a link means the same in both.

The README is the home page, and its tables of pages are the navigation. A source file that a page links to gets a page
of its own. The API reference lists each module's `__all__`.
"""

import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).resolve().parents[2]
API_PAGES = {"newtonx": "api/newtonx.md", "newtonx.linear": "api/linear.md"}
SERVED_AS_THEY_ARE = {".md", ".png", ".svg", ".css"}
LOCAL_LINK = re.compile(r"(?<=\]\()(?!\w+:)[\w./-]+(?=[#)])")


def on_config(config):
    config.nav = [{"Home": "README.md"}, *_sections(), {"API reference": [{k: v} for k, v in API_PAGES.items()]}]


def _sections():
    """Yield a section for each table under the README's heading "Manual", named by the table's first cell."""
    manual = (ROOT / "README.md").read_text().split("\n## Manual\n")[1]
    for title, rows in re.findall(r"^\| *(.*?) *\|.*\n\|[-|: ]+\n((?:\|.*\n)+)", manual, re.MULTILINE):
        yield {title: [{name: path} for name, path in re.findall(r"^\| \[(.*?)\]\((.*?)\)", rows, re.MULTILINE)]}


def on_files(files, config):
    """Keep the theme's files, and add the pages under their paths in the repository, with all that they link to."""
    site = Files([file for file in files if file.src_dir != config.docs_dir])
    pages = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    for path in _reachable([*pages, ROOT / "docs" / "site" / "style.css"]):
        uri = path.relative_to(ROOT).as_posix()
        inclusion = InclusionLevel.INCLUDED if path in pages else InclusionLevel.NOT_IN_NAV
        if path.suffix in SERVED_AS_THEY_ARE:
            site.append(File(uri, str(ROOT), config.site_dir, config.use_directory_urls, inclusion=inclusion))
        else:
            site.append(File.generated(config, _listing_uri(uri), content=_listing(path, uri), inclusion=inclusion))
    package = griffe.load("newtonx", search_paths=[ROOT])
    for name, uri in API_PAGES.items():
        site.append(File.generated(config, uri, content=_api_page(package.modules_collection[name])))
    return site


def on_page_markdown(markdown, page, **_):
    """Point each link to a source file at its listing."""
    folder = (ROOT / page.file.src_uri).parent

    def target(link):
        path = folder / link[0]
        return _listing_uri(link[0]) if path.is_file() and path.suffix not in SERVED_AS_THEY_ARE else link[0]

    return LOCAL_LINK.sub(target, markdown)


def _reachable(paths):
    """Return the paths, and every file of the repository to which their links lead. MkDocs reports a missing one."""
    found = list(paths)
    for path in found:
        for link in LOCAL_LINK.findall(path.read_text()) if path.suffix == ".md" else ():
            target = (path.parent / link).resolve()
            if target.is_file() and target.is_relative_to(ROOT) and target not in found:
                found.append(target)
    return found


def _listing_uri(uri):
    return f"{uri}.md"


def _listing(path, uri):
    language = "python" if path.suffix == ".py" else "text"
    return f"---\nsearch:\n  exclude: true\n---\n# {uri}\n\n````{language}\n{path.read_text()}````\n"


def _api_page(module):
    groups = {"Functions": [], "Classes": [], "Errors and warnings": []}
    for name in sorted(module.exports, key=str.lower):
        if (member := module[name]).is_module:
            continue
        if member.is_function:
            groups["Functions"].append(f"::: {module.path}.{name}\n")
        else:
            is_error = member.canonical_path.startswith("newtonx.errors.")
            groups["Errors and warnings" if is_error else "Classes"].append(_class_entry(module, name, is_error))
    sections = [f"## {title}\n\n" + "\n".join(entries) for title, entries in groups.items() if entries]
    return "\n".join([f"# {module.path}\n\n{module.docstring.value}\n", *sections])


def _class_entry(module, name, is_error):
    """Show the methods, with those of private bases, and the constructor if users call it with arguments."""
    kind = module[name]
    methods = [
        key
        for key, member in kind.all_members.items()
        if member.is_function
        and not key.startswith("_")
        and (not member.inherited or member.final_target.parent.name not in module.exports)
    ]
    options = {
        "members": methods or False,
        "inherited_members": methods,
        "merge_init_into_class": "Args:" in kind.docstring.value,
        "show_bases": is_error,
    }
    return f"::: {module.path}.{name}\n    options: {options}\n"
