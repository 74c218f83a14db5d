"""Plots, drawn as SVG by gnuplot."""
import re
import subprocess
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from harness import Row
from table import by_work, figure

COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#555555"]
OURS, THEIRS = COLOURS[0], COLOURS[-1]


@dataclass(frozen=True)
class Plot:
    name: str  # of its file
    title: str
    height: int
    commands: str

    def svg(self) -> str:
        script = (f"set terminal svg size 760,{self.height} font 'sans-serif,12' noenhanced "
                  f"background 'white'\nset encoding utf8\nset title {quoted(self.title)}\n"
                  f"set grid lc '#aaaaaa'\n{self.commands}\n")
        text = subprocess.run(["gnuplot", "-d"], input=script, stdout=subprocess.PIPE, check=True,
                              encoding="utf-8", timeout=60).stdout
        # Its empty groups and indentation are most of the file.
        return re.sub(r"\s*\n\s*", "\n", re.sub(r"<g [^>]*>\s*</g>", "", text))


def quoted(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def data(name: str, lines: Sequence[Sequence[object]]) -> str:
    return f"${name} << END\n" + "".join(" ".join(map(str, line)) + "\n" for line in lines) + "END"


def dots(name: str, title: str, rows: Sequence[Row]) -> Plot:
    """Each row's median and range, on a logarithmic scale. The rows have one unit."""
    labels, points = [], []
    place = 0
    commands = []
    for work, rivals in by_work(rows).items():
        commands.append(f"set label {quoted(work)} at screen 0.01, first {place}")
        for row in rivals:
            place -= 1
            colour = int((OURS if "nvheap" in row.contender else THEIRS)[1:], 16)
            labels.append(f"{quoted(row.contender)} {place}")
            points.append((row.median, place, min(row.samples), max(row.samples), colour,
                           f'"{figure(row.median)}"'))
        place -= 1
    low, high = min(point[2] for point in points), max(point[3] for point in points)
    return Plot(name, title, 100 - 17 * place, "\n".join([
        *commands, data("rows", points), "unset key", "set lmargin 38", "set logscale x",
        f"set xrange [{low / 1.5}:{high * 5}]", f"set yrange [{place}:1]",
        f"set ytics scale 0 ({', '.join(labels)})", f"set xlabel {quoted(rows[0].unit)}",
        "plot $rows using 1:2:3:4:5 with xerrorbars pt 7 ps 0.6 lc rgb variable, "
        "$rows using 4:2:6 with labels left offset 1,0"]))


def curves(name: str, title: str, axes: tuple[str, str],
           series: Mapping[str, Sequence[tuple[float, float]]], style: str = "linespoints") -> Plot:
    """Both scales are logarithmic."""
    clauses = [f"$series{index} with {style} lw 2 lc '{COLOURS[index % len(COLOURS)]}' "
               f"{'pt 7 ps 0.5 ' if 'points' in style else ''}title {quoted(label)}"
               for index, label in enumerate(series)]
    lowest = min(y for points in series.values() for _, y in points)
    return Plot(name, title, 380, "\n".join([
        *(data(f"series{index}", points) for index, points in enumerate(series.values())),
        "set logscale xy", "set format '%.10g'", "set key outside right top Left reverse",
        f"set yrange [{lowest / 1.5}:*]", f"set xlabel {quoted(axes[0])}",
        f"set ylabel {quoted(axes[1])}", "plot " + ", ".join(clauses)]))
