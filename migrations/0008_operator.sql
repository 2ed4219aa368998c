-- The operator's side: tokens, the audit log, the order of events, and webhooks.

-- A secret is 256 random bits, so a plain hash is enough.
CREATE TABLE tokens (
    name       text COLLATE "C" PRIMARY KEY,
    role       text NOT NULL CHECK (role IN ('viewer', 'dispatcher', 'admin')),
    sha256     bytea NOT NULL UNIQUE,
    created_at timestamptz NOT NULL DEFAULT now(),
    expires_at timestamptz
);

-- Written in the commit that makes the change.
CREATE TABLE audit (
    id     bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    at     timestamptz NOT NULL DEFAULT clock_timestamp(),
    actor  text NOT NULL,
    action text NOT NULL,
    target text COLLATE "C",
    detail jsonb NOT NULL
);
CREATE INDEX audit_by_target ON audit (target, id);

-- Event IDs can commit out of order, so a reader that followed them would skip some. A position is
-- given after the commit, by whoever holds the one row of `event_head`.
ALTER TABLE events ADD COLUMN position bigint;
CREATE UNIQUE INDEX events_by_position ON events (position) WHERE position IS NOT NULL;
CREATE INDEX events_without_position ON events (id) WHERE position IS NULL;

CREATE TABLE event_head (
    single   boolean PRIMARY KEY DEFAULT true CHECK (single),
    position bigint NOT NULL
);
INSERT INTO event_head (position) VALUES (0);

CREATE TABLE webhooks (
    name         text COLLATE "C" PRIMARY KEY,
    url          text NOT NULL,
    secret       bytea NOT NULL,
    -- Empty for all.
    kinds        text[] NOT NULL,
    enabled      boolean NOT NULL,
    -- The last event that was accepted or passed over.
    position     bigint NOT NULL,
    -- Names the current turn at sending, which lasts until `due_at`. With none, `due_at` is the next try.
    turn         uuid,
    due_at       timestamptz NOT NULL DEFAULT now(),
    failures     integer NOT NULL DEFAULT 0,
    last_error   text,
    delivered_at timestamptz
);

-- Holds the shapes of all entries. In degrees, x being the longitude. Absent for an area made of cells.
ALTER TABLE areas ADD COLUMN bounds box;
CREATE INDEX areas_by_bounds ON areas USING gist (bounds);
