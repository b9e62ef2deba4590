"""Checks the structure of the C source, for `make lint`. Usage: check_structure.py [ROOT]

It refuses an #include that goes against the order of the folders, and a struct tag that is defined twice.
Each fault is printed as FILE:LINE: MESSAGE, and makes the exit status 1.
"""
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

# For each top folder: the order of its parts, and the other top folders that it may include from.
# A part may include from itself and from parts beyond a ">". Parts with no ">" between them are independent.
# "*" stands for the whole of a top folder that has no inner order.
ORDER = {
    "client-proxy": ("main.c > ui > cli > mount > commands notify > fuse > hoard locks > writeback > cache"
                     " > surrogates > metadata > link > settings control state", ["predict", "common"]),
    "pump": ("main.c > cli > server > apply standing > requests > staging > watch > export"
             " > volumes > base", ["common"]),
    "surrogate": ("main.c > http > discovery > store > config", ["common"]),
    "predict": ("*", ["common"]),
    "common": ("proto tunnel > s3 > net > base", []),
}

INCLUDE = re.compile(r'^[ \t]*#[ \t]*include[ \t]*(["<])([^">\n]+)', re.M)
STRUCT = re.compile(r"\bstruct\s+(?:__attribute__\s*\(\(.*?\)\)\s*)?(\w+)\s*\{")
COMMENT_OR_LITERAL = re.compile(r"""/\*.*?\*/|//[^\n]*|"(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*'""", re.S)


def place_of(path: str) -> tuple[str, str, int] | None:
    """Returns the path's top folder, its part, and how many ">" precede that part. None if ORDER lacks it."""
    top, part, *_ = *path.split("/"), ""
    if top in ORDER:
        for rank, parts in enumerate(ORDER[top][0].split(">")):
            if parts == "*":
                return top, "*", rank
            if part in parts.split():
                return top, part, rank
    return None


def include_fault(source: str, header: str) -> str | None:
    """Says why `source`, which must be in ORDER, may not include `header`."""
    if not place_of(header):
        return "its folder is not in ORDER"
    (top, part, rank), (header_top, header_part, header_rank) = place_of(source), place_of(header)
    if top != header_top:
        return None if header_top in ORDER[top][1] else f"{top} may not use {header_top}"
    if part != header_part and header_rank <= rank:
        return f"{part} may not use {header_part}"
    return None


def line_of(match: re.Match) -> int:
    return match.string.count("\n", 0, match.start()) + 1


def check_includes(sources: dict[str, str]) -> Iterator[str]:
    for path, text in sources.items():
        if not place_of(path):
            yield f"{path}:1: its folder is not in ORDER"
            continue
        for match in INCLUDE.finditer(text):
            header = os.path.normpath(match[2])
            # The root is on the include path, so <pump/...> would compile too.
            if match[1] == "<" and header.split("/")[0] not in ORDER:
                continue
            if fault := include_fault(path, header):
                yield f"{path}:{line_of(match)}: includes {match[2]}, but {fault}"


def check_struct_tags(sources: dict[str, str]) -> Iterator[str]:
    """C allows one tag for two types in different files, but it misleads readers, grep and debuggers."""
    first = {}
    for path, text in sources.items():
        code = COMMENT_OR_LITERAL.sub(lambda match: " " + "\n" * match[0].count("\n"), text)
        for match in STRUCT.finditer(code):
            tag, here = match[1], f"{path}:{line_of(match)}"
            if tag in first:
                yield f"{here}: struct {tag} is also defined at {first[tag]}"
            first.setdefault(tag, here)


def main(root: Path) -> int:
    sources = {str(path.relative_to(root)): path.read_text(encoding="utf-8")
               for top in ORDER for path in sorted((root / top).rglob("*.[ch]"))}
    faults = [*check_includes(sources), *check_struct_tags(sources)]
    for fault in faults:
        print(fault, file=sys.stderr)
    if faults:
        print(f"The rules, and the table ORDER, are in {sys.argv[0]}.", file=sys.stderr)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parents[1]))
