// An area's geometry as a Leaflet layer.

import { arcOutline, metresPerPixel, unwrap } from './geo.js';
import { map } from './map.js';

/**
 * The layer is empty for an area of cells, which has no place on a map.
 * @param {Pick<Area, 'geometry' | 'radius_m'>} area
 * @param {string} className
 */
export function shapeLayer({ geometry, radius_m: radius = 0 }, className) {
  /** @param {number[][]} positions */
  const line = (positions, reference = map.getCenter().lng) => unwrap(positions, reference);
  /** @param {number[][][]} rings */
  const polygon = (rings) => {
    const start = line(rings[0])[0][1];
    return [L.polygon(rings.map((ring) => line(ring, start)), { className })];
  };
  /** @type {Record<string, (coordinates: any) => any[]>} */
  const makers = {
    Point: (centre) => [L.circle(line([centre])[0], { radius, className })],
    LineString: (points) => {
      const weight = 2 * radius / metresPerPixel(points[0][1], map.getZoom());
      return [
        L.polyline(line(points), { weight, noClip: true, className: `${className} band` }),
        L.polyline(line(points), { className: `${className} axis` }),
      ];
    },
    Polygon: polygon,
    EllipsoidArc: () => polygon([arcOutline(geometry, radius)]),
  };
  const make = makers[geometry.type.replace(/^Multi/, '')];
  const parts = geometry.type.startsWith('Multi') ? geometry.coordinates : [geometry.coordinates];
  return L.featureGroup(make ? parts.flatMap(make) : []);
}

/**
 * @param {Area} area
 * @returns {any} Leaflet's bounds, which are not valid for an area of cells.
 */
export function boundsOf({ geometry, radius_m: radius = 0 }) {
  const numbers = [geometry.coordinates ?? []].flat(4);
  const positions = Array.from({ length: numbers.length / 2 }, (_, index) => numbers.slice(2 * index, 2 * index + 2));
  const bounds = L.latLngBounds([]);
  for (const pair of unwrap(positions, map.getCenter().lng)) bounds.extend(L.latLng(pair).toBounds(2 * radius));
  return bounds;
}
