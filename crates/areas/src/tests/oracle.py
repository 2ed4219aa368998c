"""Prints seeded random shapes and points with the truth about them, by geographiclib alone.

One JSON object a line: geometry, radius_m, and points as [lon, lat, metres outside], negative inside.
The methods differ from the product's on purpose: nothing here is projected or cut into short edges.
"""

import json
import math
import random
import sys
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

from geographiclib.geodesic import Geodesic

EARTH = Geodesic.WGS84
RADIUS = 6371008.8
Point = tuple[float, float]


@dataclass
class Case:
    geometry: dict[str, object]
    radius_m: float | None
    outside_m: Callable[[Point], float]
    on_boundary: Callable[[], Point]


def go(start: Point, bearing: float, metres: float) -> Point:
    end = EARTH.Direct(start[1], start[0], bearing, metres)
    return end["lon2"], end["lat2"]


def look(start: Point, end: Point) -> tuple[float, float]:
    way = EARTH.Inverse(start[1], start[0], end[1], end[0])
    return way["s12"], way["azi1"]


class Edge:
    def __init__(self, start: Point, end: Point) -> None:
        self.line = EARTH.InverseLine(start[1], start[0], end[1], end[0])
        self.length: float = self.line.s13

    def somewhere(self) -> Point:
        at = self.line.Position(random.uniform(0, self.length))
        return at["lon2"], at["lat2"]

    def distance(self, point: Point) -> float:
        """Slides along the geodesic until the point is abeam, or an end is reached."""
        along = self.length / 2
        while True:
            at = self.line.Position(along)
            metres, bearing = look((at["lon2"], at["lat2"]), point)
            ahead = math.sin(metres / RADIUS) * math.cos(math.radians(bearing - at["azi2"]))
            foot = min(max(along + RADIUS * math.atan2(ahead, math.cos(metres / RADIUS)), 0), self.length)
            if abs(foot - along) < 0.001 + metres * 1e-6:
                return metres
            along = foot


class Line:
    def __init__(self, corners: list[Point]) -> None:
        self.corners = corners
        self.edges = [Edge(a, b) for a, b in pairwise(corners)]

    def survey(self, point: Point) -> tuple[float, bool]:
        """The distance to the line, and whether it goes once round the point."""
        views = [look(point, corner) for corner in self.corners]
        turn = sum((b[1] - a[1] + 180) % 360 - 180 for a, b in pairwise(views))
        nearest = min(metres for metres, _ in views)
        # By the triangle inequality no part of an edge is nearer than its floor.
        floors = [(a[0] + b[0] - edge.length) / 2 for (a, b), edge in zip(pairwise(views), self.edges)]
        for floor, edge in sorted(zip(floors, self.edges), key=lambda pair: pair[0]):
            if floor < nearest:
                nearest = min(nearest, edge.distance(point))
        return nearest, abs(turn) > 180


def star(centre: Point, size: float, corners: int) -> Line:
    start = random.uniform(0, 360)
    bearings = [start + (n + random.uniform(0, 0.4)) * 360 / corners for n in range(corners)]
    ring = [go(centre, bearing, size * random.uniform(0.5, 1)) for bearing in bearings]
    if random.random() < 0.5:
        ring.reverse()
    return Line(ring + ring[:1])


def polygons(centres: list[Point], size: float) -> Case:
    parts = []
    for centre in centres:
        corners = 80 if random.random() < 0.02 else random.randint(3, 7)
        holes = [star(centre, size / 4, 3)] if corners >= 5 and random.random() < 0.6 else []
        parts.append([star(centre, size, corners), *holes])

    def outside_part(rings: list[Line], point: Point) -> float:
        surveys = [ring.survey(point) for ring in rings]
        inside = sum(around for _, around in surveys) == 1
        return min(metres for metres, _ in surveys) * (-1 if inside else 1)

    coordinates = [[ring.corners for ring in rings] for rings in parts]
    several = len(parts) > 1
    return Case(
        {"type": "MultiPolygon" if several else "Polygon", "coordinates": coordinates if several else coordinates[0]},
        None,
        lambda point: min(outside_part(rings, point) for rings in parts),
        lambda: random.choice(random.choice(random.choice(parts)).edges).somewhere(),
    )


def polygon(centre: Point, size: float) -> Case:
    return polygons([centre], size)


def multipolygon(centre: Point, size: float) -> Case:
    return polygons([go(centre, random.uniform(0, 360), size / 2) for _ in range(2)], size / 2)


def circle(centre: Point, size: float) -> Case:
    return Case(
        {"type": "Point", "coordinates": centre},
        size,
        lambda point: look(centre, point)[0] - size,
        lambda: go(centre, random.uniform(0, 360), size),
    )


def corridor(centre: Point, size: float) -> Case:
    line = Line([go(centre, random.uniform(0, 360), random.uniform(0, size)) for _ in range(random.randint(2, 4))])
    radius = size * 10 ** random.uniform(-3, -0.3)

    def beside() -> Point:
        edge = random.choice(line.edges)
        at = edge.line.Position(min(max(random.uniform(-0.1, 1.1), 0), 1) * edge.length)
        return go((at["lon2"], at["lat2"]), at["azi2"] + random.choice([-90, 90]), radius)

    geometry: dict[str, object] = {"type": "LineString", "coordinates": line.corners}
    return Case(geometry, radius, lambda point: line.survey(point)[0] - radius, beside)


def arc(centre: Point, size: float) -> Case:
    outer = size * 0.6
    inner = random.choice([0, random.uniform(0, 0.9) * outer])
    start, span = random.uniform(0, 360), random.uniform(2, 358)
    sides = [Edge(go(centre, side, inner), go(centre, side, outer)) for side in (start, start + span)]

    def outside_m(point: Point) -> float:
        metres, bearing = look(centre, point)
        to_side = min(side.distance(point) for side in sides)
        if (bearing - start) % 360 > span:
            return to_side
        return max(inner - metres, metres - outer, -to_side)

    def on_boundary() -> Point:
        if random.random() < 0.5:
            return random.choice(sides).somewhere()
        return go(centre, start + random.uniform(0, span), random.choice([inner, outer]))

    angles = {"offset_angle_deg": start, "included_angle_deg": span}
    geometry = {"type": "EllipsoidArc", "coordinates": centre, "inner_radius_m": inner, **angles}
    return Case(geometry, outer, outside_m, on_boundary)


def place(size: float) -> Point:
    """Half anywhere, a quarter about a pole and a quarter about the antimeridian."""
    lon, lat = random.uniform(-180, 180), math.degrees(math.asin(random.uniform(-1, 1)))
    near = random.choice([(lon, lat), (lon, lat), (lon, math.copysign(90, lat)), (180, lat)])
    return go(near, random.uniform(0, 360), random.uniform(0, 1.5 * size))


def main(seed: int, shapes: int, points_each: int) -> None:
    random.seed(seed)
    makers = [polygon, multipolygon, circle, corridor, arc]
    for number in range(shapes):
        size = 10 ** random.uniform(1, 6.5)
        centre = place(size)
        case = makers[number % len(makers)](centre, size)
        points = []
        for _ in range(points_each):
            if random.random() < 0.6:
                point = go(case.on_boundary(), random.uniform(0, 360), 10 ** random.uniform(-0.7, 2))
            else:
                point = go(centre, random.uniform(0, 360), random.uniform(0, 1.5 * size))
            points.append([*point, case.outside_m(point)])
        print(json.dumps({"geometry": case.geometry, "radius_m": case.radius_m, "points": points}))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
