"""The ratios to the peers, as bars on a logarithmic axis."""

import math
from xml.sax.saxutils import escape

from results import short

WIDTH, LABELS, MARGIN, ROW, TOP = 800, 340, 56, 26, 52
AHEAD, BEHIND, INK, GRID = "#2f7d4f", "#c2502f", "#24292f", "#d0d7de"


def text(x, y, words, anchor="start"):
    return f'<text x="{x:.0f}" y="{y}" text-anchor="{anchor}">{escape(words)}</text>'


def line(x1, y1, x2, y2, colour, width=1):
    ends = f'x1="{x1:.1f}" y1="{y1}" x2="{x2:.1f}" y2="{y2}"'
    return f'<line {ends} stroke="{colour}" stroke-width="{width}"/>'


def draw(verdicts):
    low = min(math.floor(math.log2(it.ratio.least)) for it in verdicts)
    high = max(math.ceil(math.log2(it.ratio.most)) for it in verdicts)
    low, high, bottom = min(low, 0), max(high, 1), TOP + ROW * len(verdicts)

    def x_of(ratio):
        return LABELS + (math.log2(ratio) - low) / (high - low) * (WIDTH - LABELS - MARGIN)

    title = "TPFS's speed over its best peer's, on an emulated CPU and PM: median and range"
    shapes = [
        '<rect width="100%" height="100%" fill="#fff"/>',
        text(WIDTH / 2, 24, title, "middle"),
    ]
    for tick in (2**power for power in range(low, high + 1)):
        shapes.append(line(x_of(tick), TOP - 12, x_of(tick), bottom, INK if tick == 1 else GRID))
        shapes.append(text(x_of(tick), bottom + 16, f"{tick:g}x", "middle"))
    for row, verdict in enumerate(verdicts):
        y, ratio = TOP + ROW * row + 6, verdict.ratio
        label = f"{verdict.load.removesuffix(', MiB/s')} / {verdict.against}"
        shapes += [
            text(LABELS - 10, y + 4, label, "end"),
            line(x_of(1), y, x_of(ratio.median), y, AHEAD if ratio.median >= 1 else BEHIND, 16),
            line(x_of(ratio.least), y, x_of(ratio.most), y, INK),
            text(x_of(max(ratio.most, 1)) + 6, y + 4, f"{short(ratio.median)}x"),
        ]
    size = f'viewBox="0 0 {WIDTH} {bottom + 28}" width="{WIDTH}"'
    style = f'font-family="sans-serif" font-size="12" fill="{INK}"'
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" {size} {style}>'
    return "\n".join([opening, *shapes, "</svg>\n"])
