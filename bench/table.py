"""Rows as a Markdown table, with each target's verdict."""
from collections.abc import Sequence

from harness import Row

MET, MISSED = "met", "MISSED"
COLUMNS = {"Work": "---", "With": "---", "Median": "--:", "Range": "--:", "p99": "--:",
           "Ratio": "--:", "Syncs": "--:", "Fences": "--:", "Target": "---", "Paper": "---"}


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def ratio(row: Row, other: Row) -> float | None:
    return row.median / other.median if other.median else None


def verdicts(row: Row, rivals: Sequence[Row]) -> list[str]:
    """`rivals` are all the rows of its work."""
    def verdict(value: float | None, most: float) -> str:
        return MET if value is not None and value <= most else MISSED

    found = []
    if row.at_most is not None:
        found.append(f"≤ {row.at_most:,.4g}: {verdict(row.median, row.at_most)}")
    if row.at_least is not None:
        found.append(f"≥ {row.at_least:,.4g}: {verdict(row.at_least, row.median)}")
    if row.at_most_ratio is not None and row is not rivals[0]:
        most = row.at_most_ratio
        found.append(f"≤ {most:.3g}×: {verdict(ratio(row, rivals[0]), most)}")
    by_name = {rival.contender: rival for rival in rivals}
    for name, most in row.versus.items():
        found.append(f"≤ {most:.3g}× {name}: {verdict(ratio(row, by_name[name]), most)}")
    return found


def cells(row: Row, rivals: Sequence[Row]) -> list[str]:
    first = row is rivals[0]
    times = None if first else ratio(row, rivals[0])
    low, high = min(row.samples), max(row.samples)
    return [row.work if first else "", row.contender, f"{figure(row.median)} {row.unit}".strip(),
            f"{figure(low)} to {figure(high)}" if low < high else "",
            "" if row.p99 is None else figure(row.p99),
            "" if times is None else f"{figure(times)}×",
            *("" if count is None else f"{count:.2f}" for count in (row.syncs, row.fences)),
            "; ".join(verdicts(row, rivals)), row.paper]


def by_work(rows: Sequence[Row]) -> dict[str, list[Row]]:
    works: dict[str, list[Row]] = {}
    for row in rows:
        works.setdefault(row.work, []).append(row)
    return works


def markdown(rows: Sequence[Row]) -> str:
    """Columns that no row fills are left out."""
    body = [cells(row, rivals) for rivals in by_work(rows).values() for row in rivals]
    used = [index for index in range(len(COLUMNS)) if any(line[index] for line in body)]
    return "\n".join("| " + " | ".join(line[index] for index in used) + " |"
                     for line in [list(COLUMNS), list(COLUMNS.values()), *body])
