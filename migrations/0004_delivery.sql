-- Notices owed to clients, and what became of them. Sets of clients are sorted arrays of
-- clients.id, stored uncompressed because they are written while an alert waits.

-- A replica may send only while its lease lasts. Whoever deletes an expired row ends that for good.
CREATE TABLE replicas (
    id           bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    started_at   timestamptz NOT NULL DEFAULT now(),
    lease_until  timestamptz NOT NULL,
    -- One that does not leaves its notices to one that does.
    reaches_core boolean NOT NULL DEFAULT false
);

CREATE TABLE notices (
    id         bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    service    text COLLATE "C" NOT NULL,
    kind       text NOT NULL,
    -- Notices on one topic reach each client in order.
    topic      text COLLATE "C" NOT NULL,
    alert      uuid,
    letter     jsonb NOT NULL,
    recipients bigint[] NOT NULL,
    -- A hash of `recipients`, so that the cancel of a much repeated alert reads each set once.
    audience   bigint,
    trace      text,
    created_at timestamptz NOT NULL DEFAULT clock_timestamp()
);
ALTER TABLE notices ALTER recipients SET STORAGE EXTERNAL;
CREATE INDEX notices_by_alert ON notices (alert) WHERE alert IS NOT NULL;
CREATE INDEX notices_by_topic ON notices (topic, id);
CREATE INDEX notices_by_time ON notices (created_at);

-- The notices with work left. Only the owner writes a row, so an alert never waits for one.
CREATE TABLE open_notices (
    notice  bigint PRIMARY KEY,
    topic   text COLLATE "C" NOT NULL,
    owner   bigint NOT NULL,
    urgent  boolean NOT NULL,
    since   timestamptz NOT NULL DEFAULT now(),
    -- The earlier notices that a recipient must be finished with first.
    after   bigint[] NOT NULL,
    -- The recipients that have no final outcome yet.
    pending bigint[] NOT NULL
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 1000);
ALTER TABLE open_notices ALTER pending SET STORAGE EXTERNAL;
CREATE INDEX open_notices_by_topic ON open_notices (topic);
CREATE INDEX open_notices_by_owner ON open_notices (owner);

-- Tells the owner of an open notice that a later one replaces it for these recipients.
CREATE TABLE supersessions (
    id         bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    notice     bigint NOT NULL,
    recipients bigint[] NOT NULL,
    seen       boolean NOT NULL DEFAULT false
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 1000);
ALTER TABLE supersessions ALTER recipients SET STORAGE EXTERNAL;
CREATE INDEX supersessions_by_notice ON supersessions (notice);
CREATE INDEX supersessions_unseen ON supersessions (id) WHERE NOT seen;

-- One row for all the recipients that had the same result at about the same time. A recipient's
-- latest row counts; with none it is pending.
CREATE TABLE outcomes (
    notice     bigint NOT NULL REFERENCES notices ON DELETE CASCADE,
    id         bigint GENERATED ALWAYS AS IDENTITY,
    at         timestamptz NOT NULL,
    state      text NOT NULL,
    status     smallint,
    attempts   integer NOT NULL,
    recipients bigint[] NOT NULL,
    PRIMARY KEY (notice, id)
);
ALTER TABLE outcomes ALTER recipients SET STORAGE EXTERNAL;

-- Clients that nothing but the delivery record referred to at that time. They go when that record has gone.
CREATE TABLE idle_clients (
    client bigint PRIMARY KEY REFERENCES clients ON DELETE CASCADE,
    since  timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX idle_clients_by_time ON idle_clients (since);
CREATE INDEX group_clients_by_client ON group_clients (client);
CREATE INDEX events_without_alert ON events (at) WHERE alert IS NULL;
