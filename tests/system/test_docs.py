"""The manual holds together: its links lead somewhere, and the guide stays short."""
import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]
SOURCE_FOLDERS = ["client-proxy", "common", "packaging", "predict", "pump", "surrogate", "tests"]


def prose(page):
    return re.sub(r"^ *```.*?^ *```", "", page.read_text(), flags=re.M | re.S)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    """Gives the file and the anchor of each link within the project."""
    found = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page))
    return [((page.parent / name).resolve() if name else page, anchor) for name, anchor in found]


def test_every_link_leads_to_a_page_and_a_heading():
    broken = [(page.name, target.name, anchor) for page in PAGES for target, anchor in links(page)
              if not target.exists() or (anchor and anchor not in anchors(target))]
    assert broken == []


def test_every_page_is_linked_from_another():
    linked = {target for page in PAGES for target, _ in links(page) if target != page}
    pages = [page.resolve() for page in ROOT.glob("docs/**/*.md")]
    assert pages and [page.name for page in pages if page not in linked] == []


def test_the_pages_that_the_code_names_exist():
    named = {(source.name, page)
             for folder in SOURCE_FOLDERS for source in (ROOT / folder).rglob("*")
             if source.suffix in (".c", ".h", ".py", ".1")
             for page in re.findall(r"\bdocs/[\w/-]+\.md", source.read_text())}
    assert named and [each for each in named if not (ROOT / each[1]).exists()] == []


def test_the_guide_has_at_most_7000_words():
    assert len((ROOT / "docs/guide.md").read_text().split()) <= 7000
