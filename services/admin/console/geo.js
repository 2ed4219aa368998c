// Coordinates: reading them from text, and the little geometry that drawing needs.

const EARTH_RADIUS_M = 6371008.8;
const RADIANS = Math.PI / 180;
const NUMBER = String.raw`([+-]?\d+(?:[.,]\d+)?)\s*°?\s*`;
const PLACE = new RegExp(String.raw`^${NUMBER}([NS])?(?:\s*[;,]\s*|\s+)${NUMBER}([EW])?$`, 'i');

/**
 * The same meridian, as the number closest to `reference`.
 * @param {number} lon
 */
export const near = (lon, reference = 0) => lon - 360 * Math.round((lon - reference) / 360);

/**
 * Reads decimal degrees, latitude first, with points or commas and with signs or N, S, E and W.
 * @param {string} text
 * @returns {Coordinate}
 */
export function parsePlace(text) {
  const line = text.trim().replaceAll('−', '-');
  // 48,5 and 48,5,2 can each be read in two ways.
  const match = /^[+-]?\d+(,\d+){1,2}$/.test(line) ? null : PLACE.exec(line);
  if (!match) throw new Error(`“${line}” is not a latitude and a longitude, such as 48.8584, 2.2945.`);
  const [lat, lon] = [1, 3].map((index) => {
    const value = Number(match[index].replace(',', '.'));
    return /[SW]/i.test(match[index + 1] ?? '') ? -Math.abs(value) : value;
  });
  if (Math.abs(lat) > 90 || Math.abs(lon) > 180) {
    throw new Error(`“${line}”: latitude comes first, up to 90°, and then longitude, up to 180°.`);
  }
  return { lat, lon };
}

/**
 * Leaflet's pairs for a line of GeoJSON positions. Each edge takes the short way round, as on the server.
 * @param {number[][]} positions
 * @param {number} reference The longitude in view.
 */
export function unwrap(positions, reference) {
  let previous = reference;
  return positions.map(([lon, lat]) => {
    previous = near(lon, previous);
    return [lat, previous];
  });
}

/**
 * The middle of a shape's points.
 * @param {Coordinate[]} points
 * @returns {Coordinate}
 */
export function middle(points) {
  const pairs = unwrap(points.map(({ lat, lon }) => [lon, lat]), 0);
  const [lat, lon] = [0, 1].map((axis) => pairs.reduce((sum, pair) => sum + pair[axis], 0) / pairs.length);
  return { lat, lon: near(lon) };
}

/**
 * The outline of an ellipsoid arc, as GeoJSON positions.
 * @param {Geometry} arc
 * @param {number} outerRadius
 */
export function arcOutline(arc, outerRadius) {
  const { coordinates: [lon, lat], inner_radius_m: inner = 0, offset_angle_deg: from = 0 } = arc;
  const [sin, cos] = [Math.sin(lat * RADIANS), Math.cos(lat * RADIANS)];
  /** @param {number} metres */
  const rim = (metres) => Array.from({ length: 49 }, (_, step) => {
    const bearing = (from + (arc.included_angle_deg ?? 360) * step / 48) * RADIANS;
    const angle = metres / EARTH_RADIUS_M;
    const north = sin * Math.cos(angle) + cos * Math.sin(angle) * Math.cos(bearing);
    const east = Math.atan2(Math.sin(bearing) * Math.sin(angle) * cos, Math.cos(angle) - sin * north);
    return [lon + east / RADIANS, Math.asin(north) / RADIANS];
  });
  return [...rim(outerRadius), ...rim(inner).reverse()];
}

/**
 * In Web Mercator, with tiles of 256 pixels.
 * @param {number} lat
 * @param {number} zoom
 */
export const metresPerPixel = (lat, zoom) => 2 * Math.PI * EARTH_RADIUS_M * Math.cos(lat * RADIANS) / 2 ** (zoom + 8);

/**
 * @param {Shape} shape
 * @returns {Pick<Area, 'geometry' | 'radius_m'>}
 */
export function toArea({ kind, points, radius }) {
  const line = points.map(({ lat, lon }) => [lon, lat]);
  if (kind === 'polygon') return { geometry: { type: 'Polygon', coordinates: [[...line, line[0]]] } };
  if (kind === 'circle') return { geometry: { type: 'Point', coordinates: line[0] }, radius_m: radius };
  return { geometry: { type: 'LineString', coordinates: line }, radius_m: radius };
}
