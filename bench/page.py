"""Rewrites the generated parts of docs/performance.md. Each lies between two comments."""
import re

from table import MET, MISSED

END = "<!-- end -->"
BLOCK = re.compile(rf"<!-- generated: (\w+) -->\n(.*?){END}", re.DOTALL)
SUMMARY = "targets"
AFTER_FIGURES = "\n## Method\n"


def replace(page: str, name: str, text: str) -> str:
    """A suite that has no place yet gets a section after the others."""
    block = f"<!-- generated: {name} -->\n{text}\n{END}"
    for match in BLOCK.finditer(page):
        if match[1] == name:
            return page[:match.start()] + block + page[match.end():]
    at = page.index(AFTER_FIGURES)
    return f"{page[:at]}\n### `{name}`\n\n{block}\n{page[at:]}"


def summary(page: str) -> str:
    """Lists the missed targets. It reads the page, since a run may be of some suites only."""
    met, missed = 0, 0
    losses: dict[str, dict[str, None]] = {}
    for name, text in BLOCK.findall(page):
        work = ""
        for line in text.splitlines():
            if name == SUMMARY or not line.startswith("|"):
                continue
            work = line.split("|")[1].strip() or work
            met += line.count(f": {MET}")
            missed += line.count(f": {MISSED}")
            if f": {MISSED}" in line:
                losses.setdefault(name, {})[work] = None
    lines = [f"- `{name}`: {'; '.join(works)}" for name, works in losses.items()]
    return "\n".join([f"{met} of {met + missed} targets are met."
                      + (" Those missed are in:\n" if missed else ""), *lines])


def update(page: str, name: str, text: str) -> str:
    page = replace(page, name, text)
    return replace(page, SUMMARY, summary(page))
