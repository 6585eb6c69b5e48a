"""Draws the scaling plot as SVG."""

from math import log2

COLOURS = {1: "#0072b2", 2: "#d55e00", 3: "#009e73"}
PANEL_WIDTH, PLOT_WIDTH, PLOT_HEIGHT, LEFT, TOP = 380, 270, 220, 55, 40
TOP_RATE = 400


def text(x: float, y: float, words: object, anchor: str = "middle", colour: str = "#333") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}" fill="{colour}">{words}</text>'


def panel(left: int, title: str, by_depth: dict[int, dict[int, float]]) -> list[str]:
    def x(servers: int) -> float:
        return left + PLOT_WIDTH * (log2(servers) - 1) / 3

    def y(rate: float) -> float:
        return TOP + PLOT_HEIGHT * (1 - rate / TOP_RATE)

    parts = [text(left + PLOT_WIDTH / 2, TOP - 18, f"{title}, MB/s")]
    parts.append(text(left + PLOT_WIDTH / 2, y(0) + 38, "servers, at 200 Mbit/s each"))
    parts += [text(x(servers), y(0) + 18, servers) for servers in [2, 4, 8, 16]]
    for rate in range(0, TOP_RATE + 1, 100):
        parts.append(f'<path d="M{left} {y(rate):.0f}h{PLOT_WIDTH}" stroke="#ddd"/>')
        parts.append(text(left - 8, y(rate) + 4, rate, "end"))
    for depth, rates in by_depth.items():
        points = " ".join(f"{x(servers):.0f},{y(rate):.0f}" for servers, rate in rates.items())
        parts.append(f'<polyline points="{points}" fill="none" stroke="{COLOURS[depth]}" stroke-width="2"/>')
        parts.append(text(left + 8, TOP + 16 * depth, f"depth {depth}", "start", COLOURS[depth]))
    return parts


def scaling(rates: dict[str, dict[int, dict[int, float]]]) -> str:
    size = f'width="{PANEL_WIDTH * len(rates)}" height="{TOP + PLOT_HEIGHT + 50}"'
    lines = [f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="13">']
    lines.append(f'<rect {size} fill="white"/>')
    for position, (title, by_depth) in enumerate(rates.items()):
        lines += panel(LEFT + PANEL_WIDTH * position, title, by_depth)
    return "\n".join([*lines, "</svg>", ""])
