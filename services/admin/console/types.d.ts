// The parts of the API's answers that the console reads. schemas/openapi.json describes them whole.

type Service = 'mcptt' | 'mcvideo' | 'mcdata';
type PageName = 'alerts' | 'map' | 'check';

interface Coordinate { lat: number; lon: number }
interface Page<T> { items: T[]; next: string | null }
interface Caller { name: string; role: 'viewer' | 'dispatcher' | 'admin' }
interface MapSettings { tile_url: string | null; tile_attribution: string | null; tile_max_zoom: number }
interface Summary { total: number; delivered: number; pending: number; failed: number; handed_over: number; released: number }
interface AlertEvent { at: string; kind: string; data: Record<string, any> }
interface ClientPosition { user: string; lat: number | null; lon: number | null; measured_at: string }

interface Status {
  domain: string;
  controlling: boolean;
  identity_keys: boolean | null;
  core_reachable: boolean;
  time: string;
}

interface Alert {
  id: string;
  service: Service;
  group: string;
  user: string;
  state: 'active' | 'cancelled';
  raised_at: string;
  cancelled_at: string | null;
  verdict: string | null;
  organization: string | null;
  alias: string | null;
  location: Coordinate | null;
  position: { time?: string; accuracy_m?: number } | null;
  unverified: boolean;
  relayed_by: string | null;
  criteria?: string | null;
  delivery: Summary;
  cancel_delivery: Summary | null;
}

interface AlertDetail extends Alert {
  timeline: AlertEvent[];
  track: (Coordinate & { measured_at: string })[];
}

interface Delivery {
  user: string;
  identity: string;
  state: string;
  attempts: number;
  last_status: number | null;
}

interface AlertCheck {
  service: Service;
  group: string | null;
  accepted: boolean;
  obstacles: { status: number; warning: string | null; reason: string }[];
  notes: string[];
  recipient_count: number;
  recipients: { user: string }[];
  absent_count: number;
  absent: string[];
}

interface Refusal {
  id: number;
  at: string;
  method: string;
  service: Service | null;
  identity: string | null;
  status: number;
  warning: string | null;
  reason: string;
}

interface Geometry {
  type: string;
  coordinates?: any;
  inner_radius_m?: number;
  offset_angle_deg?: number;
  included_angle_deg?: number;
}

interface Area {
  id: string;
  kind: 'emergency_alert' | 'group' | 'zone';
  group?: string;
  geometry: Geometry;
  radius_m?: number;
  valid_from?: string;
  valid_until?: string;
}

/** All the alerts of one user that belong on one card, oldest first. */
interface Person { user: string; active: boolean; alerts: Alert[] }

interface Shape { kind: 'circle' | 'polygon' | 'corridor'; points: Coordinate[]; radius: number }

/** Leaflet, once loaded. Debian has no type declarations for it. */
declare const L: any;
declare const trustedTypes: { createPolicy(name: string, rules: object): void } | undefined;
