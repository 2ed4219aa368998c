-- Participating function: where clients are, and which areas they are in.

-- When the binding was made, and when its client last started afresh.
ALTER TABLE bindings
    ADD bound_at   timestamptz NOT NULL DEFAULT now(),
    ADD started_at timestamptz NOT NULL DEFAULT now();

-- Squares of 0.02 degrees, numbered row by row.
CREATE FUNCTION grid_row(lat float8) RETURNS integer LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN floor((lat + 90) * 50)::integer;
CREATE FUNCTION grid_square(grid_row integer, lon float8) RETURNS integer LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN grid_row * 32768 + floor((lon + 180) * 50)::integer;

-- The last position of each client. The row is also the lock on the client's area state, so one may
-- exist with no position. Only columns that seldom change are indexed, so most updates touch no index.
CREATE TABLE positions (
    client              bigint PRIMARY KEY REFERENCES clients ON DELETE CASCADE,
    -- Never later than the report's arrival.
    measured_at         timestamptz,
    -- The time that the client gave, by its own clock.
    stamped_at          timestamptz,
    lat                 float8,
    lon                 float8,
    altitude_m          float8,
    accuracy_m          float8,
    vertical_accuracy_m float8,
    speed_kmh           float8,
    heading_deg         float8,
    grid                integer GENERATED ALWAYS AS (grid_square(grid_row(lat), lon)) STORED,
    serving_cell        text COLLATE "C",
    -- Separated by blanks.
    neighbouring_cells  text
) WITH (fillfactor = 50);
CREATE INDEX positions_by_grid ON positions (grid) WHERE grid IS NOT NULL;
CREATE INDEX positions_by_cell ON positions (serving_cell) WHERE serving_cell IS NOT NULL;

-- The positions in a box (west <= east) that were measured at or after `since`, bound or not.
-- OFFSET 0 keeps it one index scan for each row of squares.
CREATE FUNCTION positions_in_box(south float8, north float8, west float8, east float8, since timestamptz)
RETURNS SETOF positions LANGUAGE sql STABLE AS $$
    SELECT p.* FROM generate_series(grid_row(south), grid_row(north)) r, LATERAL (
        SELECT * FROM positions
        WHERE grid BETWEEN grid_square(r, west) AND grid_square(r, east)
          AND lat BETWEEN south AND north AND lon BETWEEN west AND east AND measured_at >= since
        OFFSET 0
    ) p
$$;

CREATE VIEW client_positions AS
SELECT b.client, b.service, b.user_id, b.client_id, p.lat, p.lon, p.altitude_m, p.accuracy_m, p.speed_kmh,
       p.heading_deg, p.serving_cell, p.measured_at
FROM positions p JOIN bindings b USING (client) WHERE p.measured_at IS NOT NULL;

-- Every position that an alert has had.
CREATE TABLE tracks (
    alert        uuid NOT NULL REFERENCES alerts ON DELETE CASCADE,
    id           bigint GENERATED ALWAYS AS IDENTITY,
    measured_at  timestamptz NOT NULL,
    lat          float8,
    lon          float8,
    altitude_m   float8,
    accuracy_m   float8,
    speed_kmh    float8,
    heading_deg  float8,
    serving_cell text,
    PRIMARY KEY (alert, measured_at, id)
);

CREATE FUNCTION extend_track() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    p jsonb := NEW.position;
BEGIN
    INSERT INTO tracks (alert, measured_at, lat, lon, altitude_m, accuracy_m, speed_kmh, heading_deg, serving_cell)
    VALUES (
        NEW.id,
        -- A time that Postgres cannot read must not fail the alert.
        least(CASE WHEN p->>'time' ~ '^2\d{3}-.*T..:..:[0-5]' THEN (p->>'time')::timestamptz END, clock_timestamp()),
        (p#>>'{coordinate,lat}')::float8, (p#>>'{coordinate,lon}')::float8,
        (p->>'altitude_m')::float8, (p->>'accuracy_m')::float8,
        (p#>>'{velocity,speed_kmh}')::float8, (p#>>'{velocity,heading_deg}')::float8, p->>'serving_cell');
    RETURN NULL;
END $$;
CREATE TRIGGER placed AFTER INSERT ON alerts
    FOR EACH ROW WHEN (NEW.position IS NOT NULL) EXECUTE FUNCTION extend_track();
CREATE TRIGGER moved AFTER UPDATE OF position ON alerts
    FOR EACH ROW WHEN (NEW.position IS NOT NULL AND NEW.position IS DISTINCT FROM OLD.position)
    EXECUTE FUNCTION extend_track();

-- The active alerts of users here whose controlling function is reached over SIP.
CREATE TABLE remote_alerts (
    service  text COLLATE "C" NOT NULL,
    user_id  text COLLATE "C" NOT NULL,
    group_id text COLLATE "C" NOT NULL,
    PRIMARY KEY (service, user_id, group_id),
    FOREIGN KEY (service, user_id) REFERENCES users ON DELETE CASCADE
);

-- Users who wait for a client's answer to a location request.
CREATE TABLE location_requests (
    target     bigint NOT NULL,
    request_id text COLLATE "C" NOT NULL,
    requester  bigint NOT NULL,
    alias      text,
    -- The answer is passed on only if the client is inside, or outside, this area.
    area       text,
    inside     boolean,
    expires_at timestamptz NOT NULL,
    PRIMARY KEY (target, request_id, requester)
);
CREATE INDEX location_requests_by_expiry ON location_requests (expires_at);

-- The areas that a client is in; no row for none. It is void if the client has started since `started_at`.
-- This table and the next have no foreign key, whose check would slow a new area over thousands. A review
-- deletes their rows after the binding ends.
CREATE TABLE area_visits (
    client     bigint PRIMARY KEY,
    started_at timestamptz NOT NULL,
    state      jsonb NOT NULL,
    areas      text[] COLLATE "C" NOT NULL
);
CREATE INDEX area_visits_by_area ON area_visits USING gin (areas) WITH (fastupdate = off);

-- The last notice that a client was owed for each kind of area and group ('' for none).
CREATE TABLE area_notices (
    client   bigint NOT NULL,
    kind     text COLLATE "C" NOT NULL,
    group_id text COLLATE "C" NOT NULL,
    inside   boolean NOT NULL,
    since    timestamptz NOT NULL,
    notice   bigint NOT NULL,
    PRIMARY KEY (client, kind, group_id)
);

CREATE FUNCTION is_pending(notice bigint, client bigint) RETURNS boolean LANGUAGE sql STABLE
RETURN coalesce((SELECT $2 = ANY(o.pending) FROM open_notices o WHERE o.notice = $1), false);

-- While its client stays bound and nothing replaces it, an area notice ends only with a 200. So
-- `acknowledged` outlasts the delivery record, and recording it locks nothing.
CREATE VIEW client_area_states AS
SELECT b.client, b.service, b.user_id, b.client_id, n.kind, nullif(n.group_id, '') AS group_id, n.inside,
       NOT is_pending(n.notice, n.client) AS acknowledged, n.since
FROM area_notices n JOIN bindings b USING (client) WHERE n.since >= b.started_at;

-- Clients whose areas are to be looked at again. Rows are only added and taken, so adding never waits.
CREATE TABLE area_reviews (
    id       bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    client   bigint NOT NULL,
    -- The position in an alert, which counts as a report.
    position jsonb,
    due_at   timestamptz NOT NULL DEFAULT now()
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 5000);
CREATE INDEX area_reviews_by_time ON area_reviews (due_at);
CREATE INDEX area_reviews_with_position ON area_reviews (client) WHERE position IS NOT NULL;

-- One row: reviews have been queued for area changes up to `revision`, and for the starts and ends
-- of validity periods up to `until`.
CREATE TABLE area_sweep (
    single   boolean PRIMARY KEY DEFAULT true CHECK (single),
    revision bigint NOT NULL,
    until    timestamptz NOT NULL
);
INSERT INTO area_sweep (revision, until) VALUES (0, now());

CREATE FUNCTION review_user() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    changed record;
BEGIN
    IF TG_OP = 'DELETE' THEN changed := OLD; ELSE changed := NEW; END IF;
    INSERT INTO area_reviews (client)
    SELECT client FROM bindings WHERE service = changed.service AND user_id = changed.user_id;
    RETURN NULL;
END $$;
CREATE TRIGGER emergency_changed AFTER INSERT OR UPDATE OF cancelled_at ON alerts
    FOR EACH ROW EXECUTE FUNCTION review_user();
CREATE TRIGGER emergency_changed AFTER INSERT OR DELETE ON remote_alerts
    FOR EACH ROW EXECUTE FUNCTION review_user();

-- For a whole statement, since an import changes many members at once.
CREATE FUNCTION review_users() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO area_reviews (client)
    SELECT b.client FROM (SELECT DISTINCT service, user_id FROM changed) c,
    LATERAL (SELECT client FROM bindings WHERE service = c.service AND user_id = c.user_id OFFSET 0) b;
    RETURN NULL;
END $$;
CREATE TRIGGER joined AFTER INSERT ON members REFERENCING NEW TABLE AS changed
    FOR EACH STATEMENT EXECUTE FUNCTION review_users();
CREATE TRIGGER parted AFTER DELETE ON members REFERENCING OLD TABLE AS changed
    FOR EACH STATEMENT EXECUTE FUNCTION review_users();

-- The area state of an ended binding is deleted once its last notices have been given up.
CREATE FUNCTION review_unbound() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO area_reviews (client, due_at) VALUES (OLD.client, now() + interval '2 minutes');
    RETURN NULL;
END $$;
CREATE TRIGGER unbound AFTER DELETE ON bindings FOR EACH ROW EXECUTE FUNCTION review_unbound();
